#include "agent/hypervisor/unreplicated_writes.hpp"

#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr const char* kDivertedNamespace = "urn:vmroam:diverted:1";

std::string place_of(pugi::xml_node source) {
  for (const char* attribute : {"file", "dev", "volume", "name", "dir"}) {
    if (!source.attribute(attribute).empty()) return source.attribute(attribute).value();
  }
  return "a device of this machine";
}

std::string remedy_for_diversion(pugi::xml_node disk, const std::string& virsh, const std::string& domain) {
  if (disk.select_nodes(".//backingStore/source[@protocol = 'nbd']").empty())
    return "Shut the guest down, and copy that back as 'An external snapshot' in vmroam's recovery.md says.";
  return fmt::format("That is an external snapshot. Merge it back: {} blockcommit {} {} --active --pivot", virsh,
                     domain, xml::drive_name(disk));
}

std::vector<std::string> unreplicated_parts_of(pugi::xml_node domain) {
  std::vector<std::string> sentences;
  for (const pugi::xpath_node& floppy : domain.select_nodes(
           "devices/disk[@device = 'floppy' and not(readonly)]/source[@file or @dev or @volume or @name]"))
    sentences.push_back(
        fmt::format("what the guest writes to its floppy, {}, is not replicated.", place_of(floppy.node())));
  for (const pugi::xpath_node& path : domain.select_nodes("devices/memory/source/path"))
    sentences.push_back(fmt::format("what the guest keeps in its persistent memory, {}, is not replicated.",
                                    path.node().child_value()));
  static const std::set<std::string> kDriveOptions = {"drive", "blockdev", "hda", "hdb",    "hdc",
                                                      "hdd",   "fda",      "fdb", "pflash", "sd"};
  for (const pugi::xpath_node& argument :
       domain.select_nodes("*[local-name() = 'commandline']/*[starts-with(@value, '-')]")) {
    const std::string option = argument.node().attribute("value").value();
    if (kDriveOptions.contains(option.substr(option.starts_with("--") ? 2 : 1)))
      sentences.push_back(
          fmt::format("what the guest writes to the drive of QEMU's argument '{} {}' is not replicated.", option,
                      argument.node().next_sibling().attribute("value").value()));
  }
  return sentences;
}

}  // namespace

std::vector<std::string> unreplicated_parts(const std::string& xml) {
  pugi::xml_document document;
  return unreplicated_parts_of(xml::parse(document, xml, "domain"));
}

UnreplicatedWrites unreplicated_writes_in(const std::string& guest_xml, const std::set<std::string>& disks,
                                          const std::string& run, const std::string& virsh) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, guest_xml, "domain");
  const std::string name = domain.child_value("name");
  UnreplicatedWrites writes;
  for (const pugi::xml_node disk : domain.child("devices").children("disk")) {
    if (!xml::is_replicated(disk) && xml::keyword(disk, "device") != "lun") continue;
    const std::string drive = xml::drive_name(disk);
    const std::string place = place_of(disk.child("source"));
    const bool is_served = xml::keyword(disk.child("source"), "protocol") == "nbd" && place.starts_with(run + "-");
    if (is_served) writes.served.insert(drive);
    if (is_served && place != fmt::format("{}-{}", run, drive)) {
      writes.complaints.push_back(
          fmt::format("disk {} runs under another name than the VM has for it. Shut the guest down once.", drive));
    } else if (is_served && !disk.child("mirror").empty()) {
      writes.complaints.push_back(fmt::format(
          "libvirt is copying disk {0}. Wait for that, or end it: {1} blockjob {2} {0} --abort", drive, virsh, name));
    } else if (!is_served && disks.contains(drive)) {
      writes.diversions[drive] = place;
      writes.complaints.push_back(fmt::format("the guest writes its disk {} to {}, which is not replicated. {}", drive,
                                              place, remedy_for_diversion(disk, virsh, name)));
    } else if (!is_served) {
      writes.complaints.push_back(fmt::format(
          "the guest has a disk {0} on {1}, which is not replicated. 'vmctl disk add --image' makes it part "
          "of the VM. Unplug it: {2} detach-disk {3} {0} --live",
          drive, place, virsh, name));
    }
  }
  if (!domain.select_nodes("devices/tpm/backend[@type = 'emulator']").empty())
    writes.complaints.emplace_back(
        "libvirt runs the guest's TPM, so its state is not replicated. Shut the guest down once.");
  for (const pugi::xpath_node& drive : domain.select_nodes(
           "devices/disk[@device = 'cdrom' and target/@bus = 'usb' and not(source/@*[name() != 'index'])]")) {
    writes.complaints.push_back(
        fmt::format("QEMU could not restore the guest with its empty USB drive. Put a CD in, or unplug it: {} "
                    "detach-disk {} {} --live",
                    virsh, name, xml::drive_name(drive.node())));
  }
  writes.remarks = unreplicated_parts_of(domain);
  return writes;
}

std::string with_diversions(const std::string& definition, const UnreplicatedWrites& writes, const std::string& machine,
                            uint64_t sequence) {
  if (writes.diversions.empty() && definition.find(kDivertedNamespace) == std::string::npos) return definition;
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  pugi::xml_node note = xml::metadata_in(domain, kDivertedNamespace);
  if (note.empty())
    note =
        xml::set(xml::child(domain, "metadata").append_child("diverted:writes"), "xmlns:diverted", kDivertedNamespace);
  for (const std::string& disk : writes.served) xml::remove(note.find_child_by_attribute("name", disk.c_str()));
  for (const auto& [disk, file] : writes.diversions) {
    pugi::xml_node entry = note.find_child_by_attribute("name", disk.c_str());
    if (entry.empty()) entry = xml::set(note.append_child("diverted:disk"), "since", std::to_string(sequence));
    xml::set(xml::set(xml::set(entry, "name", disk), "file", file), "machine", machine);
  }
  if (note.first_child().empty()) xml::remove(note);
  return xml::text_of(document);
}

std::map<std::string, uint64_t> starts_of_diversions(const std::string& definition) {
  pugi::xml_document document;
  std::map<std::string, uint64_t> starts;
  for (const pugi::xml_node disk :
       xml::metadata_in(xml::parse(document, definition, "domain"), kDivertedNamespace).children("diverted:disk"))
    starts[disk.attribute("name").value()] = disk.attribute("since").as_ullong();
  return starts;
}

std::string without_diversions(const std::string& definition) {
  pugi::xml_document document;
  xml::remove(xml::metadata_in(xml::parse(document, definition, "domain"), kDivertedNamespace));
  return xml::text_of(document);
}

std::string describe_diversions(const std::string& definition, const std::string& machine) {
  if (definition.find(kDivertedNamespace) == std::string::npos) return "";
  pugi::xml_document document;
  const pugi::xml_node note = xml::metadata_in(xml::parse(document, definition, "domain"), kDivertedNamespace);
  std::vector<std::string> sentences;
  for (const pugi::xml_node disk : note.children("diverted:disk")) {
    if (!machine.empty() && machine != disk.attribute("machine").value()) continue;
    sentences.push_back(
        fmt::format("the guest's latest writes to disk {} are not replicated. They are only in {} on {}.",
                    disk.attribute("name").value(), disk.attribute("file").value(), disk.attribute("machine").value()));
  }
  return joined(sentences, " And ");
}

}  // namespace vmroam
