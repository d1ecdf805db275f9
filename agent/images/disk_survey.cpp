#include "agent/images/disk_survey.hpp"

#include <zlib.h>

#include <algorithm>
#include <optional>
#include <vector>

#include "agent/images/file_bytes.hpp"
#include "common/model/ranges.hpp"
#include "common/os/loop.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr size_t kBootCodeBytes = 440;
constexpr size_t kMbrEntries = 446;
constexpr size_t kMaxSurveyedPartitions = 128;
constexpr uint64_t kFarthestSector = uint64_t{1} << 48;

// Types of GPT partitions, in the order of their bytes on the disk.
constexpr std::string_view kEfiSystemType = "28732ac11ff8d211ba4b00a0c93ec93b";
constexpr std::string_view kBiosBootType = "4861682149646f6e744e656564454649";
constexpr uint64_t kLegacyBootable = 4;

struct Partition {
  uint64_t start_bytes = 0;
  uint64_t end_bytes = 0;
  bool is_efi_system = false;
  bool boots_by_bios = false;
};

using Partitions = std::vector<Partition>;

uint64_t crc_of(std::string_view bytes) { return crc32(0, bytes_of(bytes).data(), static_cast<uInt>(bytes.size())); }

std::optional<Partitions> gpt_partitions(const DiskReader& read, uint64_t sector_bytes) {
  std::string header = read(sector_bytes, kSectorBytes);
  if (header.size() < kSectorBytes || !header.starts_with("EFI PART")) return std::nullopt;
  const uint64_t crc = little_endian_at(header, 16, 4);
  if (crc_of(header.replace(16, 4, 4, '\0').substr(0, little_endian_at(header, 12, 4))) != crc) return std::nullopt;

  const auto bytes_of_sector = [&](uint64_t sector) { return std::min(sector, kFarthestSector) * sector_bytes; };
  const size_t entry_bytes = std::clamp<uint64_t>(little_endian_at(header, 84, 4), 128, 4096);
  const size_t count = std::min(little_endian_at(header, 80, 4), kMaxSurveyedPartitions);
  const std::string table = read(bytes_of_sector(little_endian_at(header, 72, 8)), count * entry_bytes);
  Partitions partitions;
  for (size_t at = 0; at + entry_bytes <= table.size(); at += entry_bytes) {
    const ByteView type = bytes_of(table).subspan(at, 16);
    if (is_all_zeroes(type)) continue;
    partitions.push_back({bytes_of_sector(little_endian_at(table, at + 32, 8)),
                          bytes_of_sector(little_endian_at(table, at + 40, 8)) + sector_bytes,
                          hex(type) == kEfiSystemType,
                          hex(type) == kBiosBootType || (little_endian_at(table, at + 48, 8) & kLegacyBootable) != 0});
  }
  return partitions;
}

// Nothing for the first sector of a FAT or NTFS file system, which has code or text where the table would be.
Partitions mbr_partitions(std::string_view sector) {
  Partitions partitions;
  if (!has_at(sector, 510, "\x55\xaa")) return partitions;
  for (size_t at = kMbrEntries; at < 510; at += 16) {
    const uint64_t status = little_endian_at(sector, at, 1);
    const uint64_t type = little_endian_at(sector, at + 4, 1);
    const uint64_t start = little_endian_at(sector, at + 8, 4) * kSectorBytes;
    if (status != 0 && status != 0x80) return {};
    if (type != 0 && start != 0)
      partitions.push_back({start, start + little_endian_at(sector, at + 12, 4) * kSectorBytes, type == 0xef, true});
  }
  return partitions;
}

bool protects_gpt(std::string_view sector) {
  for (size_t at = kMbrEntries; at < 510; at += 16) {
    if (little_endian_at(sector, at + 4, 1) == 0xee) return true;
  }
  return false;
}

uint64_t ext4_bytes(std::string_view head) {
  const std::string_view super = head.substr(std::min<size_t>(1024, head.size()));
  const uint64_t shift = little_endian_at(super, 24, 4);
  if (little_endian_at(super, 56, 2) != 0xef53 || shift > 6 || little_endian_at(super, 76, 4) > 1) return 0;
  return little_endian_at(super, 4, 4) * kKiB << shift;
}

bool is_markup(std::string_view head) {
  std::string text = plain_utf8(head.substr(0, kSectorBytes));
  text.erase(text.find_last_not_of('\0') + 1);  // a short file is padded to a sector
  const auto is_control = [](char c) { return c >= 0 && c < '\t'; };
  return trimmed(text).starts_with('<') && text.find('>') != std::string::npos &&
         std::ranges::none_of(text, is_control);
}

}  // namespace

DiskSurvey survey_disk(const DiskReader& read) {
  DiskSurvey survey;
  const std::string head = read(0, 68 * kKiB);
  survey.is_recognised = has_at(head, 510, "\x55\xaa") || ext4_bytes(head) != 0 || has_at(head, 0, "XFSB") ||
                         has_at(head, 65600, "_BHRfS_M") || has_at(head, 512, "LABELONE") || has_at(head, 0, "LUKS");
  attempt([&] { survey.is_markup = is_markup(head); });

  // A GPT that the first sector does not point to is a leftover.
  const bool is_gpt = protects_gpt(head);
  Partitions partitions = is_gpt ? Partitions() : mbr_partitions(head);
  for (const uint64_t sector_bytes : {kSectorBytes, kBlockBytes}) {
    std::optional<Partitions> found = is_gpt ? gpt_partitions(read, sector_bytes) : std::nullopt;
    if (!found) continue;
    partitions = std::move(*found);
    survey.sector_bytes = sector_bytes;
    break;
  }
  if (partitions.empty() && !is_gpt) survey.used_bytes = ext4_bytes(head);

  for (const Partition& partition : partitions) {
    survey.used_bytes = std::max(survey.used_bytes, partition.end_bytes);
    const std::string first = read(partition.start_bytes, kSectorBytes);
    survey.has_bitlocker |= has_at(first, 3, "-FVE-FS-");
    survey.has_windows |= survey.has_bitlocker || has_at(first, 3, "NTFS    ");
  }
  // A stick that once held an ISO keeps its header under the new partitions.
  const uint64_t iso_bytes = little_endian_at(head, 32848, 4) * 2048;
  survey.is_iso = has_at(head, 32769, "CD001") ? survey.used_bytes <= iso_bytes + iso_bytes / 8
                                               : has_at(head, 32769, "BEA01") && partitions.empty();
  if (std::ranges::any_of(partitions, &Partition::is_efi_system)) {
    const bool has_boot_code = !is_all_zeroes(bytes_of(head).first(std::min(head.size(), kBootCodeBytes)));
    if (!std::ranges::any_of(partitions, &Partition::boots_by_bios))
      survey.uefi = survey.has_windows ? DiskSurvey::Uefi::only : DiskSurvey::Uefi::probably;
    if (!has_boot_code) survey.uefi = DiskSurvey::Uefi::only;
  }
  return survey;
}

}  // namespace vmroam
