from tests.support.fleet import until
from tests.support.guest import Console, check_file_system, import_guest, virsh

# For the tests that interrupt a move. A guest that counts so quickly takes half a core.
BUSY_GAP_US = 50_000


class Desktop:
    """A guest that keeps a value only in memory, and a synced count on its disk."""

    console = Console

    def __init__(self, machine, files={}, imported=False, count_gap_us=250_000, **options):
        if not imported:
            import_guest(machine, files, **options)
        machine("resume", "desk")
        self.shell = self.console(machine)
        self.shell("touch /mnt/count; echo $RANDOM$RANDOM > /tmp/secret")
        self.identity = self.who()
        self.shell(
            "(i=0; until [ -e /enough ]; do i=$((i+1)); echo $i >> /mnt/count; sync;"
            f" usleep {count_gap_us}; done; touch /ended) & true"
        )

    def who(self):
        return self.shell("cat /tmp/secret /proc/sys/kernel/random/boot_id || true")

    def runs_on(self, machine):
        """It is the same boot, and it can write."""
        # A guest whose agent was killed pauses until QEMU has reconnected.
        until(lambda: virsh(machine, "domstate", "desk") == "running", "the guest runs")
        self.shell.close()
        self.shell = self.console(machine)
        assert self.who() == self.identity
        self.shell("n=$(wc -l < /mnt/count); until [ $(wc -l < /mnt/count) -gt $n ]; do usleep 20000; done")

    def finish(self, machine):
        self.shell("touch /enough; until [ -e /ended ]; do usleep 10000; done; echo 3 > /proc/sys/vm/drop_caches")
        counts = self.shell("cat /mnt/count").split()
        assert counts == [str(n + 1) for n in range(len(counts))]
        assert "I/O error" not in self.shell("dmesg")
        machine("stop", "desk")
        check_file_system(machine)
