"""Real traffic on a private Open vSwitch: Mininet, the controller and iperf3."""
