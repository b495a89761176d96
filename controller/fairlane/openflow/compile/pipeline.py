from fairlane.openflow.protocol.pipeline import *  # noqa: F403
