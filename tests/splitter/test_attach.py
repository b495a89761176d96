"""What needs no switch. tests/live/test_splitter_process.py has the rest."""

import subprocess
import sys

import pytest

from fairlane.model.errors import FairlaneError
from fairlane.splitter.attach import PORT_PREFIX, attach, port_name


def test_port_names_fit_an_interface_and_differ_by_bridge_and_by_instance(monkeypatch):
    names = set()
    for instance in ("/run/a", "/run/b"):
        monkeypatch.setenv("OVS_RUNDIR", instance)
        names |= {port_name(f"a-long-bridge{n}") for n in range(200)}
    assert len(names) == 400
    assert all(name.startswith(PORT_PREFIX) and len(name) <= 15 for name in names)


def test_without_open_vswitch_attaching_says_what_is_missing(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))
    with pytest.raises(FairlaneError, match="cannot attach a splitter to s1: cannot run ovs-vsctl"):
        attach("s1")


def test_a_program_that_hangs_is_given_up_on_and_stalls_no_other_green_thread():
    program = """if True:
        import eventlet
        eventlet.monkey_patch()
        from fairlane.splitter.bridge import FairlaneError, run
        eventlet.spawn_after(0.01, print, "meanwhile")
        try:
            run(["sleep", "60"], timeout=0.3)
        except FairlaneError as error:
            print(error)
    """
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", program], text=True)
    assert output.splitlines() == ["meanwhile", "sleep did not finish within 0.3 s"]


@pytest.mark.skipif(sys.platform != "linux", reason="the splitter needs Linux")
@pytest.mark.parametrize("command", [["fairlane.splitter"], ["fairlane", "splitter"]])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent0", "there is no interface 'absent0'"), ("x" * 16, "at most 15 characters")],
)
def test_a_wrong_interface_gets_one_line_and_exit_2(command, name, cause):
    result = subprocess.run([sys.executable, "-m", *command, name], capture_output=True, text=True)
    assert result.returncode == 2
    assert cause in result.stderr and result.stderr.count("\n") == 1
