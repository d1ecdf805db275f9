// Changes to a definition, by the user and through libvirt.
#include <doctest/doctest.h>
#include <fmt/core.h>

#include "agent/hypervisor/changes.hpp"
#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/listed_changes.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/model/records.hpp"

namespace vmroam::testing {
namespace {

constexpr const char* kDefined = R"(<domain type='kvm'><name>desk</name><memory unit='MiB'>64</memory>
<os><type>hvm</type><boot dev='hd'/><boot dev='cdrom'/></os><cpu mode='host-model'/><devices>
<disk type='network' device='disk'><driver type='raw'/><target dev='vda'/></disk>
<interface type='bridge'><mac address='52:54:00:00:00:01'/><source bridge='br0'/></interface>
<interface type='bridge'><mac address='52:54:00:00:00:02'/><source bridge='br1'/></interface>
<hostdev type='usb'><source><vendor id='0x1'/></source></hostdev>
</devices></domain>)";

// On a machine with neither the bridges nor the USB device.
constexpr const char* kListed = R"(<domain type='qemu'><name>desk</name><memory unit='KiB'>65536</memory>
<currentMemory unit='KiB'>65536</currentMemory>
<os><type machine='pc-i440fx-7.2'>hvm</type><boot dev='hd'/><boot dev='cdrom'/></os>
<cpu mode='custom'><model>Haswell</model><feature name='vmx'/></cpu><devices>
<disk type='network' device='disk'><driver type='raw' error_policy='stop'/>
<source protocol='nbd' name='desk-1-vda'><host transport='unix'/></source><target dev='vda' bus='virtio'/></disk>
<interface type='user'><mac address='52:54:00:00:00:01'/><address type='pci' slot='2'/></interface>
<interface type='user'><mac address='52:54:00:00:00:02'/><address type='pci' slot='3'/></interface>
<memballoon model='virtio'/></devices></domain>)";

std::string listed_with(const std::string& old_text, const std::string& new_text) {
  std::string text = kListed;
  const size_t found = text.find(old_text);
  REQUIRE(found != std::string::npos);
  return text.replace(found, old_text.size(), new_text);
}

bool holds(const std::string& xml, const char* query) {
  pugi::xml_document document;
  return pugi::xpath_query(query).evaluate_boolean(xml::parse(document, xml, "domain"));
}

TEST_CASE("a change in libvirt is taken once, and nothing of that machine comes with it") {
  const std::vector<std::array<const char*, 3>> cases = {
      {">65536</memory>", ">99999</memory>", "memory = 99999 and memory/@unit = 'KiB' and currentMemory = 65536"},
      {"<boot dev='hd'/><boot dev='cdrom'/>", "<boot dev='cdrom'/><boot dev='hd'/>", "os/boot[1]/@dev = 'cdrom'"},
      {"</cpu>", "<topology cores='2'/></cpu>", "cpu[@mode = 'host-model' and topology and not(model | feature)]"},
      {"Haswell", "EPYC", "cpu[@mode = 'custom' and model = 'EPYC']"},
      {"dev='vda' bus='virtio'", "dev='sda' bus='sata'", "devices/disk/target[@dev = 'vda' and @bus = 'sata']"},
      {"<memballoon model='virtio'/>", "<memballoon model='none'/>", "count(devices/memballoon[@model = 'none']) = 1"},
      {"</devices>", "<hostdev type='usb'><source><vendor id='0x2'/></source></hostdev></devices>",
       "count(devices/hostdev) = 2"},
      {"<interface type='user'><mac address='52:54:00:00:00:01'/><address type='pci' slot='2'/></interface>", "",
       "count(devices/interface) = 1 and devices/interface/address/@slot = 3"},
      {"<os>", "<description>a &lt; b</description><os>", "description = 'a < b'"},
  };
  for (const auto& [old_text, new_text, expected] : cases) {
    const std::string after = listed_with(old_text, new_text);
    const ListedChanges changes = take_listed_changes("desk", kDefined, kListed, after);
    INFO(changes.definition);
    CHECK(changes.refusals.empty());
    CHECK(holds(changes.definition, expected));
    CHECK(holds(changes.definition,
                "@type = 'kvm' and not(os/type/@machine | devices/disk/source | devices/interface[@type = 'user']) and "
                "devices/interface/source/@bridge = 'br1' and devices/hostdev/source/vendor/@id = '0x1'"));
    CHECK(take_listed_changes("desk", changes.definition, kListed, after).definition == changes.definition);
  }
}

TEST_CASE("a change in libvirt leaves alone what another machine has changed meanwhile") {
  const std::string after = listed_with("</devices>", "<watchdog model='ib700'/></devices>");
  const std::string definition = take_listed_changes("desk", with_cpus(kDefined, 6), kListed, after).definition;
  CHECK(holds(definition, "vcpu = 6 and devices/watchdog"));
}

TEST_CASE("a disk's overlay in the listed domain is a diversion, and no change of the definition") {
  const std::string served = "<source protocol='nbd' name='desk-1-vda'><host transport='unix'/></source>";
  const ListedChanges changes =
      take_listed_changes("desk", kDefined, kListed,
                          listed_with(served, "<source file='/top'/><backingStore>" + served + "</backingStore>"));
  CHECK(changes.definition == kDefined);
  CHECK(changes.diversions == Diversions{{"vda", "/top"}});
}

TEST_CASE("a change in libvirt does not bring back a disk that has been removed meanwhile") {
  const std::string after = listed_with("</disk>", "<serial>1</serial></disk>");
  CHECK(!holds(take_listed_changes("desk", without_disk(kDefined, "vda"), kListed, after).definition, "devices/disk"));
}

TEST_CASE("a disk's diversion is noted until that disk is served again") {
  const std::string noted = with_diversions(kDefined, {{{"vda", "/top"}}, {}, {}}, "home", 7);
  const std::string unplugged = with_diversions(noted, {{}, {"vdb"}, {}}, "work", 8);
  CHECK(describe_diversions(unplugged).ends_with("only in /top on home."));
  CHECK(describe_diversions(unplugged, "work").empty());
  CHECK(describe_diversions(with_diversions(noted, {{}, {"vda"}, {}}, "home", 8)).empty());
  CHECK(starts_of_diversions(with_diversions(noted, {{{"vda", "/next"}}, {}, {}}, "home", 9)).at("vda") == 7);
}

TEST_CASE("only Linux on virtio waits for its disk for ever") {
  const auto guest = [](const char* bus, const char* features) {
    return fmt::format(
        "<domain><features>{}</features><devices><disk device='disk'><target bus='{}'/></disk>"
        "<disk device='cdrom'><target bus='sata'/></disk></devices></domain>",
        features, bus);
  };
  CHECK(!has_disk_timeouts(guest("virtio", "")));
  CHECK(has_disk_timeouts(guest("sata", "")));
  CHECK(has_disk_timeouts(guest("virtio", "<hyperv/>")));
}

TEST_CASE("the latest name of a VM counts, in whatever order its records meet") {
  const auto named = [](const char* name, uint64_t stamp, WallTime created) {
    VmRecord record;
    std::tie(record.name, record.name_stamp, record.created) = std::tie(name, stamp, created);
    return record;
  };
  const WallTime time(1s);
  const std::vector<VmRecord> records = {named("recovered", 0, {}), named("first", 0, time), named("a", 5, time),
                                         named("b", 5, time), named("last", 6, time)};
  for (size_t newer = 0; newer < records.size(); ++newer) {
    for (size_t older = 0; older < newer; ++older) {
      VmRecord one = records[older];
      VmRecord other = records[newer];
      one.merge_in(records[newer]);
      other.merge_in(records[older]);
      CHECK((one == records[newer] && other == records[newer]));
    }
  }
}

}  // namespace
}  // namespace vmroam::testing
