#include "agent/importing/source_disk.hpp"

#include <filesystem>

#include "agent/images/archive.hpp"
#include "agent/images/file_bytes.hpp"
#include "common/error.hpp"
#include "common/model/ranges.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

bool is_same_file(const std::string& one, const std::string& other) {
  std::error_code none;
  return one == other ||
         std::filesystem::weakly_canonical(one, none) == std::filesystem::weakly_canonical(other, none) ||
         std::filesystem::equivalent(one, other, none);
}

bool agrees(const DiskSource::Backing& said, const ImageFile::Layer* named) {
  if (named == nullptr || said.path.empty()) return named == nullptr && said.path.empty();
  if (!said.format.empty() && said.format != named->format) return false;
  // There are too many ways to write a server's address to compare two.
  return said.path.starts_with('/') ? is_same_file(said.path, named->path) : !named->path.starts_with('/');
}

std::string shortness_of(const std::string& name, uint64_t size_bytes, const DiskSurvey& survey) {
  if (survey.used_bytes <= round_up(size_bytes, kSectorBytes)) return "";
  return fmt::format("{} is cut off: it has {} bytes, and its partitions or file system take {}.", name, size_bytes,
                     survey.used_bytes);
}

// A raw backing file has only its own partitions to say how long it should be.
std::string shortness_of(const SourceDisk& disk) {
  std::string finding = shortness_of(disk.location, disk.size_bytes, disk.survey);
  if (!finding.empty() || !disk.file || disk.file->chain().size() == 1) return finding;
  const ImageFile::Layer& base = disk.file->chain().back();
  if (base.format != "raw" || !base.path.starts_with('/')) return "";
  const uint64_t length = length_of(base.path);
  const auto read = [&](uint64_t offset, size_t count) {
    return offset < length ? bytes_at(base.path, offset, count) : "";
  };
  return shortness_of(base.path, length, survey_disk(read));
}

void refuse_other_things(const std::string& location, const DiskSurvey& survey, const std::string& or_else) {
  if (survey.is_iso) {
    fail("{} is an ISO, the image of a CD, and no disk. Install from it: vmctl create NAME --size 40G --cdrom ISO. {}",
         location, or_else);
  }
  if (survey.is_recognised) return;
  if (survey.is_markup) {
    fail("{} is XML or a web page, and no disk. A libvirt domain goes with --xml, and a download may have failed.",
         location);
  }
  if (name_matches(location, R"(.*\.(vmx|vbox))")) {
    fail("{} holds a VM's settings, and is no disk. Import its disk, or export the VM as an OVA and import that.",
         location);
  }
  if (name_matches(location,
                   R"(.*\.(zipx?|z\d\d|7z|rar|tar|t?gz|t?xz|zst|bz2|lz|lz4|lzma|lzo|z|ova|vma|xva)(\.\d+)?)")) {
    fail(
        "{} is damaged, or one part of an archive, or of a kind that vmroam cannot unpack. Unpack it yourself, and "
        "import the image.",
        location);
  }
}

}  // namespace

SourceDisk SourceDisk::open(const std::string& location, const std::string& format, const std::string& fence) {
  SourceDisk disk{location, 0, {}, {}, {}};
  if (!is_nbd_uri(location)) disk.file.emplace(location, format, fence);
  disk.image.emplace(disk.file ? disk.file->open() : Image::connect(location));
  disk.size_bytes = disk.image->size_bytes();
  if (disk.size_bytes == 0) fail("{} is empty. To make a new disk, use 'vmctl create'.", location);
  disk.survey = survey_disk([&](uint64_t offset, size_t length) {
    std::string bytes;
    if (offset >= disk.size_bytes) return bytes;
    // A server may refuse to read less than a block.
    const uint64_t start = round_down(offset, kBlockBytes);
    const uint64_t end = std::min(disk.size_bytes, round_up(offset + length, kBlockBytes));
    disk.image->read({{start, end - start}}, [&](uint64_t /*at*/, ByteView data) { bytes += text_of(data); });
    return bytes.substr(offset - start, length);
  });
  return disk;
}

std::vector<std::string> SourceDisk::check_contents(bool is_confirmed) const {
  std::vector<std::string> notices;
  const std::string or_else = fmt::format("To take it as it is, import the image itself with --format {}.", format());
  if (file && format() == "raw" && !is_confirmed) {
    refuse_other_things(location, survey, or_else);
    if (!survey.is_recognised)
      notices.push_back(
          fmt::format("{} has no partitions or file system that vmroam knows, so it may be no disk. The guest gets the "
                      "file's own bytes.",
                      location));
  } else if (file && format() == "raw") {
    const std::string guess = is_packed(location) ? "an archive" : guessed_format(location);
    if (guess != "raw" && guess != "luks")
      notices.push_back(fmt::format("{} begins like {}, but is said to be raw, so the guest gets the file's own bytes.",
                                    location, guess));
  }
  if (const std::string finding = shortness_of(*this); !finding.empty()) {
    if (!is_confirmed) fail("{} Copy or download it again. {}", finding, or_else);
    notices.push_back(finding);
  }
  if (!file) return notices;
  for (const ImageFile::Layer& layer : file->chain()) {
    if (layer.snapshots.empty()) continue;
    notices.push_back(fmt::format("the snapshots inside {} stay behind: {}. Only the disk as it is now is imported.",
                                  layer.path, joined(layer.snapshots)));
  }
  return notices;
}

// libvirt believes the XML, and QEMU by itself believes the image.
void SourceDisk::require_chain_of(const DiskSource& disk) const {
  if (!file) return;
  const std::vector<ImageFile::Layer>& chain = file->chain();
  for (size_t index = 0; index < disk.backing.size(); ++index) {
    const DiskSource::Backing& said = disk.backing[index];
    const ImageFile::Layer* const named = index + 1 < chain.size() ? &chain[index + 1] : nullptr;
    if (agrees(said, named)) continue;
    fail(
        "the XML backs {} with {}, and the image itself names {}. Make the image agree with 'qemu-img rebase -u', and "
        "try again.",
        chain[index].path, said.path.empty() ? "nothing" : fmt::format("{} ({})", said.path, said.format),
        named == nullptr ? "nothing" : fmt::format("{} ({})", named->path, named->format));
  }
  const std::vector<ImageFile::Layer::Part>& parts = chain[0].parts;
  if (!disk.data_file.empty() && (parts.empty() || !is_same_file(disk.data_file, parts[0].path)))
    fail(
        "the XML keeps the data of {} in {}, and the image itself does not. Make it agree with 'qemu-img amend -o "
        "data_file=PATH'.",
        chain[0].path, disk.data_file);
}

}  // namespace vmroam
