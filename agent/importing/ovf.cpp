#include "agent/importing/ovf.hpp"

#include <algorithm>
#include <charconv>
#include <map>

#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// CIM's types of resources.
enum Resource : uint64_t { kProcessor = 3, kMemory = 4, kNetworkCard = 10, kDiskDrive = 17, kLogicalDisk = 31 };

// Each writer has its own prefixes for the namespaces.
std::string local_name(std::string_view name) { return lowercase(name.substr(name.find(':') + 1)); }

std::vector<pugi::xml_node> elements_below(pugi::xml_node parent, std::string_view name) {
  std::vector<pugi::xml_node> found;
  for (const pugi::xpath_node& element : parent.select_nodes("descendant::*")) {
    if (local_name(element.node().name()) == name) found.push_back(element.node());
  }
  return found;
}

// Of an attribute or a child.
std::string property(pugi::xml_node node, std::string_view name) {
  for (const pugi::xml_attribute attribute : node.attributes()) {
    if (local_name(attribute.name()) == name) return std::string(trimmed(attribute.value()));
  }
  for (const pugi::xml_node child : node.children()) {
    if (local_name(child.name()) == name) return std::string(trimmed(child.child_value()));
  }
  return "";
}

uint64_t whole_number(std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (!text.empty() && (error != std::errc() || end != text.data() + text.size()))
    fail("'{}' stands where a whole number belongs. Mend it there, and try again.", text);
  return number;
}

// The units are like "byte * 2^20" or "MegaBytes".
uint64_t quantity_bytes(const std::string& quantity, const std::string& units, uint64_t default_power) {
  static const std::map<std::string, uint64_t> kPowers = {{"byte", 0}, {"bytes", 0},      {"kb", 10}, {"kilobytes", 10},
                                                          {"mb", 20},  {"megabytes", 20}, {"gb", 30}, {"gigabytes", 30},
                                                          {"tb", 40},  {"terabytes", 40}};
  std::string unit = lowercase(units);
  std::erase(unit, ' ');
  uint64_t power = default_power;
  if (kPowers.contains(unit)) {
    power = kPowers.at(unit);
  } else if (unit.starts_with("byte*2^")) {
    power = whole_number(unit.substr(7));
  } else if (!unit.empty()) {
    fail("'{}' is no unit that vmroam knows. Write it like 'byte * 2^20'.", units);
  }
  const uint64_t number = whole_number(quantity);
  if (power > 50 || number >> (60 - power) != 0)
    fail("{} {} is too large. Mend it there, and try again.", quantity, units);
  return number << power;
}

// An OVF may offer the VM in several sizes, and give ranges beside its values.
std::vector<pugi::xml_node> items_of(pugi::xml_node envelope) {
  std::string chosen;
  for (const pugi::xml_node option : elements_below(envelope, "configuration")) {
    if (chosen.empty() || lowercase(property(option, "default")) == "true") chosen = property(option, "id");
  }
  std::vector<pugi::xml_node> items;
  const std::vector<pugi::xml_node> sections = elements_below(envelope, "virtualhardwaresection");
  for (const pugi::xml_node item : (sections.empty() ? pugi::xml_node() : sections[0]).children()) {
    const std::string bound = lowercase(property(item, "bound"));
    const std::string sizes = property(item, "configuration");
    if (local_name(item.name()).ends_with("item") && bound != "min" && bound != "max" &&
        (sizes.empty() || fmt::format(" {} ", sizes).find(fmt::format(" {} ", chosen)) != std::string::npos))
      items.push_back(item);
  }
  return items;
}

Appliance::Disk disk_in(pugi::xml_node file) {
  const std::string name = property(file, "href");
  if (name.empty()) fail("a <File> has no href. Export the VM again.");
  if (!property(file, "chunksize").empty())
    fail("{} is split into chunks. Join them with cat, and import that image.", name);
  return {name, whole_number(property(file, "size")), 0, false};
}

struct Drive {
  std::string disk_id;
  bool is_on_virtio = false;
  std::pair<ptrdiff_t, uint64_t> place;  // which controller, and which of its ports
};

// The disks that are plugged in, in the order in which the guest finds them.
std::vector<Drive> drives_among(const std::vector<pugi::xml_node>& items) {
  std::vector<Drive> drives;
  std::vector<std::string> parents;
  for (const pugi::xml_node item : items) {
    const uint64_t type = whole_number(property(item, "resourcetype"));
    const std::string source = property(item, "hostresource");
    const size_t prefix = lowercase(source).find("disk/");
    if ((type != kDiskDrive && type != kLogicalDisk) || prefix == std::string::npos) continue;
    const std::string& parent = parents.emplace_back(property(item, "parent"));
    const auto controller =
        std::ranges::find(items, parent, [](pugi::xml_node node) { return property(node, "instanceid"); });
    drives.push_back(
        {source.substr(prefix + 5),
         controller != items.end() && lowercase(property(*controller, "resourcesubtype")).starts_with("virtio"),
         {std::ranges::find(parents, parent) - parents.begin(), whole_number(property(item, "addressonparent"))}});
  }
  std::ranges::stable_sort(drives, {}, &Drive::place);
  return drives;
}

std::vector<Appliance::Disk> disks_of(pugi::xml_node envelope, const std::vector<Drive>& drives) {
  const std::vector<pugi::xml_node> files = elements_below(envelope, "file");
  std::vector<pugi::xml_node> listed = elements_below(envelope, "disk");
  std::erase_if(listed, [](pugi::xml_node disk) { return local_name(disk.parent().name()) != "disksection"; });
  const auto id_of = [](pugi::xml_node disk) { return property(disk, "diskid"); };
  for (const Drive& drive : drives) {
    if (std::ranges::count(listed, drive.disk_id, id_of) == 0)
      fail("the VM has a disk '{}' that is not described. Export it again.", drive.disk_id);
  }
  const auto drive_of = [&](pugi::xml_node disk) { return std::ranges::find(drives, id_of(disk), &Drive::disk_id); };
  std::ranges::stable_sort(listed, {}, drive_of);

  std::vector<Appliance::Disk> disks;
  for (const pugi::xml_node disk : listed) {
    if (!property(disk, "parentref").empty())
      fail("disk '{}' holds only the changes to another. Export the VM again, without its snapshots.", id_of(disk));
    const std::string reference = property(disk, "fileref");
    const auto file = std::ranges::find(files, reference, [](pugi::xml_node node) { return property(node, "id"); });
    if (!reference.empty() && file == files.end())
      fail("the file '{}' of disk '{}' is not listed. Export the VM again.", reference, id_of(disk));
    disks.push_back(reference.empty() ? Appliance::Disk() : disk_in(*file));
    disks.back().is_on_virtio = drive_of(disk) != drives.end() && drive_of(disk)->is_on_virtio;
    if (reference.empty())
      disks.back().capacity_bytes =
          quantity_bytes(property(disk, "capacity"), property(disk, "capacityallocationunits"), 0);
  }
  if (listed.empty() && files.size() == 1) disks.push_back(disk_in(files[0]));
  if (disks.empty()) fail("it describes no disk, so there is nothing to carry between machines.");
  return disks;
}

// OVF itself has no word for these, so each writer has its own.
void read_firmware(pugi::xml_node envelope, Appliance& appliance) {
  for (const pugi::xml_node setting : elements_below(envelope, "config")) {
    if (lowercase(property(setting, "key")) == "firmware")
      appliance.uefi = lowercase(property(setting, "value")) == "efi";
  }
  for (const pugi::xml_node firmware : elements_below(envelope, "firmware"))
    appliance.uefi |= lowercase(property(firmware, "type")).starts_with("efi");
  for (const pugi::xml_node tpm : elements_below(envelope, "trustedplatformmodule"))
    appliance.tpm |= lowercase(property(tpm, "type")) != "none";
}

}  // namespace

bool is_ovf_name(std::string_view path) { return lowercase(path).ends_with(".ovf"); }

Appliance parse_ovf(std::string_view text) {
  pugi::xml_document document;
  const pugi::xml_node envelope = xml::parse(document, plain_utf8(text));
  if (local_name(envelope.name()) != "envelope")
    fail("its outermost element is <{}>, and an OVF's is <Envelope>. A libvirt domain goes with --xml.",
         envelope.name());
  if (const size_t count = elements_below(envelope, "virtualsystem").size(); count > 1)
    fail("it describes {} VMs. Export one of them alone, or unpack it and import that one's disk.", count);

  Appliance appliance;
  const std::vector<pugi::xml_node> items = items_of(envelope);
  size_t cards = 0;
  for (const pugi::xml_node item : items) {
    const uint64_t type = whole_number(property(item, "resourcetype"));
    const std::string quantity = property(item, "virtualquantity");
    if (type == kProcessor) appliance.cpus = whole_number(quantity);
    if (type == kMemory) appliance.memory_bytes = quantity_bytes(quantity, property(item, "allocationunits"), 20);
    if (type == kNetworkCard) ++cards;
    appliance.tpm |= lowercase(property(item, "resourcesubtype")) == "vmware.vtpm";
  }
  read_firmware(envelope, appliance);
  appliance.disks = disks_of(envelope, drives_among(items));

  if (cards > 1) appliance.left_out.push_back(fmt::format("{} of its {} network cards", cards - 1, cards));
  if (appliance.uefi) appliance.left_out.emplace_back("its UEFI variables and Secure Boot setting");
  if (appliance.tpm) appliance.left_out.emplace_back("what its TPM held");
  for (const pugi::xml_node file : elements_below(envelope, "file")) {
    const std::string name = property(file, "href");
    if (std::ranges::count(appliance.disks, name, &Appliance::Disk::file) == 0) appliance.left_out.push_back(name);
  }
  return appliance;
}

}  // namespace vmroam
