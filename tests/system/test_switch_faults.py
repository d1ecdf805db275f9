"""Each agent killed, and the link cut, at each step of a live switch."""

import time
from pathlib import Path

import pytest

from tests.support.fleet import MiB, Profile, end_process, until
from tests.support.guest import qemu_pid
from tests.system.stage import TARGET_STEPS, Stage

pytestmark = pytest.mark.libvirt


@pytest.fixture
def stage(fleet):
    made = Stage(fleet)
    yield made
    made.desktop.finish(made.source)


@pytest.mark.long
@pytest.mark.parametrize("victim", ["stopped", "other"])
def test_an_agent_killed_at_any_step(stage, victim):
    outcomes = {}
    for machine, step, name in stage.steps():
        moving = stage.switch_until(machine, step)
        killed = machine if victim == "stopped" else next(m for m in stage.machines if m is not machine)
        killed.kill()
        if killed is not machine:
            stage.go_on(machine)
        stage.never_twice()
        killed("up")
        outcomes[name] = stage.settle(moving)
    assert not outcomes["leaving"] and not outcomes["arriving"]
    assert all(outcomes[name] for name in ["handed over", "forgotten", "primary", "arrived", "relinking", "settled"])


@pytest.mark.long
def test_the_link_cut_at_any_step(stage):
    for machine, step, name in stage.steps():
        moving = stage.switch_until(machine, step)
        stage.link.tell("cut")
        stage.go_on(machine)

        def runs_once_or_says_why():
            states = stage.states()
            assert states != ["running", "running"]
            if any(machine.peer(other)["reachable"] for machine, other in [stage.machines, stage.machines[::-1]]):
                return False
            return "running" in states or "stays paused until" in stage.source("status", "desk").get("trouble", "")

        until(runs_once_or_says_why, f"with the link cut after '{name}', the guest runs or says why not", 60)
        stage.link.tell("heal")
        stage.settle(moving)


@pytest.mark.parametrize("memory_cache", ["12G", pytest.param("0", marks=pytest.mark.long)])
def test_faults_in_the_middle_of_the_stream_leave_the_guest_where_it_was(stage, memory_cache):
    for machine in stage.machines:
        machine("config", "set", "warm_memory", "false")
        machine("config", "set", "memory_cache", memory_cache)
    stage.link.shape(Profile(50e6, 1, 20))
    for fault in ["source", "target", "reset", "qemu"]:
        stage.desktop.shell("head -c 12000000 /dev/urandom > /tmp/noise")
        before = stage.link.carried()
        moving = stage.target.begin("resume", "desk")
        until(lambda: stage.link.carried() > before + 3 * MiB, "memory is crossing", 60)
        if fault == "reset":
            stage.link.tell("reset")
        elif fault == "qemu":
            end_process(qemu_pid(stage.target))
        else:
            getattr(stage, fault).kill()
            getattr(stage, fault)("up")
        assert not stage.settle(moving), fault


def test_a_target_that_loses_the_guest_after_the_handover_hands_it_back(stage):
    moving = stage.switch_until(stage.target, TARGET_STEPS.index("primary") + 1)
    end_process(qemu_pid(stage.target))
    stage.target.kill()
    until(
        lambda: "stays paused until" in stage.source("status", "desk").get("trouble", ""),
        "the source says why it waits",
    )
    stage.source.kill()
    stage.source("up")
    assert "stays paused until" in stage.source.refusal(4, "resume", "desk")
    assert stage.states()[0] == "paused"
    stage.target("up")
    assert not stage.settle(moving)


@pytest.mark.slow
def test_an_agent_killed_while_it_saves_or_restores_loses_nothing(stage):
    here = stage.source
    for command, step in [("suspend", 1), ("suspend", 2), ("resume", 1), ("resume", 3), ("resume", 4)]:
        if command == "resume":
            here("suspend", "desk")
        Path(here.env["VMROAM_TRAP"]).write_bytes(bytes(step))
        working = here.begin(command, "desk")
        until(lambda: "State:\tT" in Path(f"/proc/{here.pid()}/status").read_text(), "the agent is at that step", 60)
        here.kill()
        working.communicate()
        here("up")
        here("resume", "desk")
        here("resume", "desk")
        stage.desktop.runs_on(here)


def test_a_switch_waits_for_qemu_to_find_its_agent_again(stage):
    stage.source.kill()
    until(lambda: stage.states()[0] == "paused", "QEMU has noticed")
    time.sleep(7.5)  # the length of the outage: QEMU dials again after 1, 3, 7 and 15 s
    stage.source("up")
    stage.target("resume", "desk")
    assert stage.settle(stage.target.begin("resume", "desk"))
