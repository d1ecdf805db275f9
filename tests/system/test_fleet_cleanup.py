"""The tests' own fleet leaves nothing behind."""

import os
import select
import signal
import subprocess

from tests.support.fleet import Fleet


def test_a_program_that_runs_under_a_wrapper_ends_with_its_fleet():
    with Fleet() as fleet:
        machine = fleet.stranger("home", ["sh", "-c", '"$@"; exit', "sh"])
        wrapper = machine.start(["sh", "-c", "echo $$; exec sleep infinity"], stdout=subprocess.PIPE)
        program = os.pidfd_open(int(wrapper.stdout.readline()))
    has_ended = bool(select.select([program], [], [], 0)[0])
    if not has_ended:
        signal.pidfd_send_signal(program, signal.SIGKILL)
    os.close(program)
    assert has_ended
