"""Files and paths as people save and name them."""

import pytest

from tests.support.data import noise
from tests.support.fleet import KiB, connected

SAVED = {
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian, with no mark": lambda text: text.encode("utf-16-be"),
}
DOMAIN = """<?xml version='1.0'?>
<domain type='kvm'>
  <uuid>0b9d5c1e-0000-4000-8000-000000000001</uuid>
  <title>Büro</title>
  <memory unit='MiB'>64</memory>
  <os><type>hvm</type></os>
  <devices>
    <disk type='file' device='disk'>
      <driver name='qemu' type='raw'/><source file='disk.raw'/><target dev='vda' bus='virtio'/>
    </disk>
  </devices>
</domain>
"""


def test_config_reads_the_same_however_it_was_saved(home):
    path = home.home / "config.toml"
    clean = path.read_text() + '# für später\nmax_lag = "90s"\nwarm_memory = false\nmax_space = "none"\n'
    path.write_text(clean)
    expected = home("config", "get")
    for name, save in SAVED.items():
        path.write_bytes(save(clean))
        assert home("config", "get") == expected, name
        home("config", "set", "scrub_every", "1d")
        assert "für später" in path.read_text()

    path.write_text(clean.replace("90s", "90S").replace("false", '"False"').replace("none", "NONE"))
    home("down")
    home("up")
    for mistake, cause in [(("false", "False"), "line 6"), (("max_lag", "max-lag"), "Did you mean 'max_lag'")]:
        path.write_text(clean.replace(*mistake))
        assert cause in home.refusal(1, "config", "set", "scrub_every", "1d")
        assert cause in home.vmctl("doctor", "--json", status=1).stdout


@pytest.mark.parametrize("key", ["max_space", "history_space", "memory_cache"])
def test_a_small_number_with_no_unit_is_not_taken_for_bytes(pair, key):
    home = pair[0]
    before = home("config", "get")
    for typed in ["20", " 0.5"]:
        assert f"Write it like {typed.strip()}G" in home.refusal(2, "config", "set", key, typed)
    assert home("config", "get") == before
    with open(home.home / "config.toml", "a") as config:
        config.write(f"{key} = 20\n")
    home("down")
    for words in [["up"], ["config", "get"]]:
        assert "has no unit" in home.vmctl(*words).stderr
    home("create", "desk", "--size", "1G")
    assert not home("status", "desk")["partial"]
    for typed in ["20G", "21474836480", "0"]:
        assert home("config", "set", key, typed)["value"] == typed


def test_domain_xml_reads_the_same_however_it_was_saved(fleet, home):
    fleet.file("disk.raw", noise(4 * KiB))

    def definition(xml):
        home("import", "desk", "--xml", fleet.file("domain.xml", xml))
        made = home.ask("definition", vm="desk")["result"]["definition"]
        home("delete", "desk", "--yes")
        return made

    expected = definition(DOMAIN)
    assert "Büro" in expected
    for name, save in SAVED.items():
        assert definition(save(DOMAIN)) == expected, name
    shouted = DOMAIN
    for value in ["kvm", "file", "disk", "qemu", "raw", "virtio"]:
        shouted = shouted.replace(f"'{value}'", f"'{value.upper()}'")
    assert definition(shouted.replace("hvm", "HVM")) == expected
    assert "UTF-8" in home.refusal(1, "import", "desk", "--xml", fleet.file("domain.xml", DOMAIN.encode("cp1252")))


@pytest.mark.parametrize("name", ["my disk, v2: café", "-o,a=b", "json:{}"])
def test_paths_may_hold_spaces_commas_colons_and_accents(fleet, name):
    home = fleet.stranger("home")
    home.home = home.folder / name
    home.env["VMROAM_HOME"] = str(home.home)
    home.enter(home)
    data = noise(64 * KiB)
    (home.folder / f"{name}.raw").write_bytes(data)
    home.vmctl("import", "--", "desk", f"{name}.raw")
    home.vmctl("export", "--", "desk", f"{name}.qcow2")
    home.vmctl("import", "--", "again", f"{name}.qcow2")
    with connected(home("attach", "again")["uri"]) as disk:
        assert disk.pread(len(data), 0) == data
