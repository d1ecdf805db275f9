// The definition of a new desktop.
#include "agent/hypervisor/definition.hpp"
#include "agent/hypervisor/domain_xml.hpp"
#include "common/model/checkpoint.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kDesktop = R"(<domain type='kvm'>
  <name/>
  <uuid/>
  <memory unit='KiB'/>
  <vcpu/>
  <os><type arch='x86_64' machine='q35'>hvm</type></os>
  <features><acpi/><apic/></features>
  <cpu mode='host-model'/>
  <clock offset='utc'><timer name='rtc' tickpolicy='catchup'/><timer name='pit' tickpolicy='delay'/><timer name='hpet' present='no'/></clock>
  <pm><suspend-to-mem enabled='no'/><suspend-to-disk enabled='no'/></pm>
  <devices>
    <controller type='usb' model='qemu-xhci'/>
    <interface type='user'><mac/><model type='virtio'/></interface>
    <console type='pty'/>
    <channel type='unix'><target type='virtio' name='org.qemu.guest_agent.0'/></channel>
    <channel type='spicevmc'><target type='virtio' name='com.redhat.spice.0'/></channel>
    <input type='tablet' bus='usb'/>
    <graphics type='spice'><listen type='none'/></graphics>
    <sound model='ich9'/>
    <video><model type='virtio'/></video>
    <redirdev bus='usb' type='spicevmc'/>
    <redirdev bus='usb' type='spicevmc'/>
    <memballoon model='virtio'/>
    <rng model='virtio'><backend model='random'>/dev/urandom</backend></rng>
  </devices>
</domain>)";

// Windows takes the RTC for local time, runs better if it finds Hyper-V, and uses only one or two sockets.
void suit_to_windows(pugi::xml_node domain, unsigned cpus) {
  pugi::xml_node hyperv = domain.child("features").append_child("hyperv");
  for (const char* feature : {"relaxed", "vapic", "spinlocks"}) xml::set(hyperv.append_child(feature), "state", "on");
  xml::set(hyperv.child("spinlocks"), "retries", "8191");
  pugi::xml_node clock = xml::set(domain.child("clock"), "offset", "localtime");
  xml::set(xml::set(clock.append_child("timer"), "name", "hypervclock"), "present", "yes");
  set_cores(domain.child("cpu").append_child("topology"), cpus);
  pugi::xml_node firmware = domain.child("os").append_child("firmware");
  for (const char* feature : {"enrolled-keys", "secure-boot"})
    xml::set(xml::set(firmware.append_child("feature"), "enabled", "yes"), "name", feature);
}

}  // namespace

std::string DesktopSpec::disk_name(size_t index) const {
  return numbered_drive(disks.at(index).sata ? "sata" : "virtio", index);
}

std::string desktop_definition(const std::string& name, const DesktopSpec& spec) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, kDesktop, "domain");
  domain.child("name").text() = name.c_str();
  domain.child("uuid").text() = random_uuid().c_str();
  domain.child("memory").text() = spec.memory_bytes / kKiB;
  domain.child("vcpu").text() = spec.cpus;
  if (spec.uefi) xml::set(domain.child("os"), "firmware", "efi");
  if (spec.windows) suit_to_windows(domain, spec.cpus);

  pugi::xml_node devices = domain.child("devices");
  give_mac_addresses(devices);
  unsigned booted = 0;
  const auto boot_next = [&](pugi::xml_node drive) {
    xml::set(drive.append_child("boot"), "order", std::to_string(++booted));
  };
  for (size_t index = 0; index < spec.disks.size(); ++index) {
    const DesktopSpec::Disk& disk = spec.disks[index];
    boot_next(add_disk(devices, spec.disk_name(index), disk.sata ? "sata" : "virtio", disk.sector_bytes));
  }
  if (spec.disks.at(0).sata || spec.windows) xml::set(devices.child("interface").child("model"), "type", "e1000e");
  for (const std::string& iso : spec.cdroms) boot_next(add_cd_drive(devices, "sata", iso));
  if (spec.tpm) {
    pugi::xml_node tpm = xml::set(devices.append_child("tpm"), "model", "tpm-crb");
    xml::set(xml::set(tpm.append_child("backend"), "type", "emulator"), "version", "2.0");
  }
  return xml::text_of(document);
}

}  // namespace vmroam
