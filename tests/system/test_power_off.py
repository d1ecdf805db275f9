"""Two PCs that are seldom on together: what `status` and `down` say, and what `down` does first."""

from datetime import datetime, timezone

from tests.support.data import noise
from tests.support.fleet import WAN, MiB, until
from tests.system.instants import SIZE, begin, put, seen


def test_a_primary_that_is_away_is_not_called_current(pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    home.kill()
    killed = datetime.now(timezone.utc)
    work("down")
    work("up")
    heard = datetime.fromisoformat(work.peer(home)["last_heard"])
    assert 0 < (killed - heard).total_seconds() < 30
    replicas = work("status", "desk")["replicas"]
    assert [(each["current"], each["may_have_newer_work"]) for each in replicas] == [(False, True), (True, False)]
    assert replicas[0]["last_heard"] == work.peer(home)["last_heard"]
    text = work.vmctl("status").stdout
    assert "may have newer work" in text and "last heard" in text and "current" not in text

    assert "may have newer work, which would be lost" in work.refusal(1, "peer", "remove", "home")
    notice = work.vmctl("attach", "desk", "--force").stderr
    assert "home was last heard" in notice and "may have newer work" in notice and "nothing" not in notice


def test_the_last_machine_on_says_that_the_other_will_need_it(pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    assert home("status")["needed_to_resume"] == [] and "Safe to power off" in home.vmctl("status").stdout
    home("down")
    until(lambda: work("status")["needed_to_resume"] == ["desk"], "work has seen home go")
    text = work.vmctl("status").stdout
    assert (
        work("status")["safe_to_power_off"] and "Safe to power off" not in text and "vmctl resume desk --force" in text
    )


def test_it_is_not_safe_while_another_machine_runs_on_this_ones_blocks(trio):
    home, work, laptop = trio
    for other in (home, laptop):
        work("peer", "set", other.name, "--link", "metered")
    begin(home)
    laptop("sync", "desk")
    laptop("down")
    assert home("status")["safe_to_power_off"]
    work("attach", "desk")
    until(lambda: not home("status")["safe_to_power_off"], "home has heard")
    assert "is in use on work, and needs 2 MiB" in home.vmctl("status").stdout
    assert "waits for this machine" in home.vmctl("down").stderr
    home("up")
    home("sync", "desk", "--to", "work")
    assert home("status")["safe_to_power_off"]


def test_down_first_sends_what_a_far_peer_lacks(fleet, pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    fleet.separate([home], [work], WAN)
    fleet.set_links("--link", "wan")
    with home.attached("desk") as disk:
        disk.pwrite(noise(MiB), 0)
    assert home.vmctl("down").stderr == ""
    with work.attached("desk") as disk:
        assert disk.pread(MiB, 0) == noise(MiB)


def test_down_sends_nothing_over_a_metered_link_and_says_what_stays(fleet, pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    fleet.set_links("--link", "metered")
    put(home, 2)
    assert "2 MiB of desk exists only on this machine" in home.vmctl("down").stderr
    assert (work("status", "desk")["missing_bytes"], seen(work)) == (SIZE, [1])


def test_a_primary_that_was_off_says_that_the_other_may_have_taken_over(pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    home.kill()
    home.kill("directory")
    put(work, 2, "--force")
    work("down")
    home("up")
    text = home.vmctl("status").stdout
    assert "current" not in text and "took it over on work" in text
    assert home("status", "desk")["maybe_taken_by"] == ["work"]
    assert "with --force, that work is not here" in home.vmctl("attach", "desk").stderr
    work("up")
    until(lambda: home("status", "desk")["primary"] == "work", "home has heard")
    put(home, 3)
    work("down")
    assert home("status", "desk")["maybe_taken_by"] == [] and home.vmctl("attach", "desk").stderr == ""
