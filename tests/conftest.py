import signal


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, and the tested commands inherit that.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
