#include "agent/importing/hardware.hpp"

#include <algorithm>
#include <climits>

#include "common/error.hpp"
#include "common/model/ranges.hpp"
#include "common/text.hpp"

namespace vmroam {

DesktopSpec desktop_of(const Appliance& appliance) {
  const auto cpus = static_cast<unsigned>(std::min<uint64_t>(appliance.cpus, UINT_MAX));
  DesktopSpec spec{appliance.memory_bytes, cpus, {}, appliance.uefi, appliance.tpm, {}};
  // A guest that boots from IDE or SCSI is likely to know SATA too.
  for (const Appliance::Disk& disk : appliance.disks) spec.disks.push_back({!disk.is_on_virtio, kSectorBytes});
  return spec;
}

std::vector<std::string> fit_to_disks(DesktopSpec& spec, const Sources& sources, bool is_bus_chosen) {
  std::vector<std::string> notices;
  for (size_t index = 0; index < spec.disks.size(); ++index) {
    const uint64_t sector_bytes = sources.disks()[index].survey.sector_bytes;
    if (sector_bytes == kSectorBytes) continue;
    const bool had_sata = std::exchange(spec.disks[index], {false, sector_bytes}).sata;
    notices.push_back(fmt::format("disk {} is laid out in sectors of 4 KiB, so it gets those.{}", spec.disk_name(index),
                                  had_sata ? " QEMU's SATA has no such sectors, so it is on virtio." : ""));
  }

  const DiskSurvey& first = sources.disks()[0].survey;
  if (!spec.uefi && first.uefi == DiskSurvey::Uefi::only) {
    spec.uefi = true;
    notices.emplace_back(
        "the disk boots only under UEFI, so the VM gets that, as with --uefi. An image holds no boot entries, so the "
        "firmware looks for EFI/BOOT/BOOTX64.EFI.");
  } else if (!spec.uefi && first.uefi == DiskSurvey::Uefi::probably) {
    notices.emplace_back(
        "the disk has a partition for UEFI, and the VM gets a BIOS. If it does not boot, import it again with --uefi.");
  }
  if (first.has_windows && !spec.disks[0].sata && !is_bus_chosen && !sources.appliance())
    notices.emplace_back(
        "the disk seems to hold Windows, which boots from virtio only with drivers for it. If it has none, import it "
        "with --bus sata.");
  if (std::ranges::any_of(sources.disks(), [](const SourceDisk& disk) { return disk.survey.has_bitlocker; }))
    notices.emplace_back(
        "the disk uses BitLocker, and no TPM state comes with an image. Have the recovery key at hand.");

  if (const std::optional<Appliance>& appliance = sources.appliance()) {
    notices.push_back(fmt::format(
        "the OVF gives the VM its memory, processors, firmware and disks. Its other devices are a new desktop's, with "
        "a new UUID and network address.{}",
        appliance->left_out.empty() ? "" : fmt::format(" These do not come along: {}.", joined(appliance->left_out))));
  }
  return notices;
}

}  // namespace vmroam
