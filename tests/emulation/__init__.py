"""Emulated OpenFlow 1.3 switches.

`rig` joins them to a controller in this process, on a simulated clock. `sockets` joins them to a
real controller process over loopback.
"""
