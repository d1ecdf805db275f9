"""Two machines and a guest, whose switches can be stopped at each step."""

import os
import shutil
import signal
from pathlib import Path

from tests.support.fleet import BUILD, LAN, until
from tests.support.guest import start_libvirt, virsh
from tests.system.desktop import BUSY_GAP_US, Desktop

# What each side has just made durable; see tests/support/trap.cpp.
SOURCE_STEPS = ["leaving", "handed over", "forgotten"]
TARGET_STEPS = ["arriving", "asking", "primary", "arrived", "relinking", "settled"]


class Stage:
    def __init__(self, fleet, **options):
        self.machines = [fleet.stranger(name) for name in ("home", "work")]
        for machine in self.machines:
            machine.env["LD_PRELOAD"] = shutil.copy(BUILD / "tests/libtrap.so", fleet.programs)
            machine.env["VMROAM_TRAP"] = str(fleet.file(f"{machine.name}.trap", ""))
        home, work = self.machines
        home.enter(home)
        work.enter(home)
        start_libvirt(home, work)
        self.link = fleet.separate([home], [work], LAN)
        self.desktop = Desktop(home, count_gap_us=BUSY_GAP_US, **options)
        self.source, self.target = home, work
        self.settle(self.target.begin("resume", "desk"))  # so that neither has anything else to record

    def switch_until(self, machine, step):
        """Starts a switch, and returns it when `machine`'s agent has stopped after that many steps."""
        Path(machine.env["VMROAM_TRAP"]).write_bytes(bytes(step))
        moving = self.target.begin("resume", "desk")
        status = Path(f"/proc/{machine.pid()}/status")
        until(lambda: "State:\tT" in status.read_text(), f"{machine.name} is at step {step}", 60)
        return moving

    def go_on(self, machine):
        os.kill(machine.pid(), signal.SIGCONT)

    def states(self):
        return [virsh(machine, "domstate", "desk", status=None) for machine in (self.source, self.target)]

    def never_twice(self):
        assert self.states() != ["running", "running"]

    def settle(self, moving):
        """Waits until the guest runs on one machine and is gone from the other. Returns whether it moved."""
        if moving.returncode is None:
            moving.communicate()

        def settled():
            self.never_twice()
            views = [machine("status", "desk") for machine in self.machines]
            calm = all(view["state"] == "running" and "trouble" not in view for view in views)
            return (
                calm and views[0]["primary"] == views[1]["primary"] and sorted(self.states()) == ["running", "shut off"]
            )

        try:
            until(settled, "the guest runs on exactly one machine", 60)
        except TimeoutError as error:
            error.add_note(f"{self.states()} {[machine.vmctl('status').stdout for machine in self.machines]}")
            raise
        moved = self.states()[1] == "running"
        if moved:
            self.source, self.target = self.target, self.source
        self.source("resume", "desk")  # returns when nothing is left of the move
        self.desktop.runs_on(self.source)
        return moved

    def steps(self):
        """Where the guest is changes from step to step, so this is read lazily."""
        for step, name in enumerate(SOURCE_STEPS, 1):
            yield self.source, step, name
        for step, name in enumerate(TARGET_STEPS, 1):
            yield self.target, step, name
