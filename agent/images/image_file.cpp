#include "agent/images/image_file.hpp"

#include <sys/mman.h>

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>
#include <regex>
#include <sstream>

#include "agent/images/file_bytes.hpp"
#include "common/link/control_protocol.hpp"
#include "common/model/ranges.hpp"
#include "common/os/loop.hpp"
#include "common/os/process.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

namespace fs = std::filesystem;
using Layer = ImageFile::Layer;

constexpr uint64_t kNoVmdkParent = 0xffffffff;
constexpr uint64_t kFixedVhd = 2;
constexpr uint64_t kDifferencingVhd = 4;

[[noreturn]] void fail_cut_off(const std::string& path) {
  fail("{} is cut off: it ends before the data that it should hold. Copy or download it again.", path);
}

// The type of disk that a VHD's footer gives, or 0. All but a fixed VHD begin with a copy of it.
uint64_t vhd_type_at(const std::string& path, uint64_t offset) {
  const std::string footer = bytes_at(path, offset, kSectorBytes);
  return footer.starts_with("conectix") ? big_endian_at(footer, 60, 4) : 0;
}

// QEMU would take it for raw, with the footer as one more sector.
bool is_fixed_vhd(const std::string& path) {
  const uint64_t length = length_of(path);
  return length > kSectorBytes && vhd_type_at(path, length - kSectorBytes) == kFixedVhd &&
         big_endian_at(bytes_at(path, length - kSectorBytes, kSectorBytes), 48, 8) == length - kSectorBytes;
}

void require_whole_vmdk(const std::string& path, const Json& details, bool has_backing) {
  if (details.value("parent-cid", kNoVmdkParent) != kNoVmdkParent && !has_backing)
    fail("{} holds only the changes since a snapshot, and names no base. Export the VM as an OVA, and import that.",
         path);
  if (bytes_at(path, 0, 4) == "KDMV" || bytes_at(path, 0, 4) == "COWD") return;
  // QEMU passes over the extents that are read-only or of a kind that it does not know.
  size_t listed = 0;
  std::istringstream lines(bytes_at(path, 0, kMiB));
  for (std::string line; std::getline(lines, line);) {
    for (const char* access : {"RW ", "RDONLY ", "NOACCESS "}) listed += trimmed(line).starts_with(access) ? 1 : 0;
  }
  if (listed != details.at("extents").size())
    fail("{} has {} extents, and QEMU can read only {} of them. Export the VM as an OVA, and import that.", path,
         listed, details.at("extents").size());
}

// An extent opens as if it were a whole disk, though it lacks the descriptor that one has.
void refuse_extent(const std::string& path) {
  static const std::regex kExtent(R"((.*)-([sf]\d{3}|delta|sesparse)\.vmdk)", std::regex::icase);
  const std::string name = fs::path(path).filename();
  if (std::smatch match;
      std::regex_match(name, match, kExtent) && bytes_at(path, 0, 4 * kKiB).find("createType") == std::string::npos)
    fail("{} is only one part of a disk. Import {}.vmdk, which names all the parts.", path, match.str(1));
}

// This finds tables that lie past the end of the file, which would read as empty ones.
void require_sound_tables(const Layer& layer) {
  if (layer.format != "qcow2" && layer.format != "qed" && layer.format != "vmdk" && layer.format != "vdi") return;
  const Descriptor errors(::memfd_create("errors", MFD_CLOEXEC));
  if (!errors) fail_system("check", layer.path);
  const int status = wait_for_process(
      start_process({"qemu-img", "check", "-f", layer.format, layer.qemu_name}, {.errors = errors.get()}));
  if (status == 0 || status == 3) return;  // 3 is for space that is only wasted
  std::ifstream lines(fmt::format("/proc/self/fd/{}", errors.get()));
  std::string first;
  for (std::string line; std::getline(lines, line);) {
    if (line.find("end of the file") != std::string::npos || line.find("after EOF") != std::string::npos)
      fail_cut_off(layer.path);
    const bool is_harmless =
        line.starts_with("Leaked") || (layer.is_dirty && line.find("refcount") != std::string::npos);
    if (first.empty() && !is_harmless) first = line;
  }
  if (first.empty() && layer.is_dirty) return;
  fail("{} is damaged or cut off{}. Copy it again, or mend a copy of it with 'qemu-img check -r all'.", layer.path,
       first.empty() ? "" : fmt::format(" ({})", first));
}

void require_data_in_files(const std::vector<Layer>& chain) {
  const Descriptor map(::memfd_create("map", MFD_CLOEXEC));
  if (!map) fail_system("check", chain[0].path);
  if (wait_for_process(start_process({"qemu-img", "map", "--output=json", "-f", chain[0].format, chain[0].qemu_name},
                                     {.output = map.get()})) != 0)
    fail("{} is damaged or cut off: QEMU cannot read its tables. Copy or download it again.", chain[0].path);

  std::map<std::string, uint64_t> needed_bytes;
  // The map of an old disk has millions of entries, so none is kept.
  const auto take = [&](int /*depth*/, Json::parse_event_t event, const Json& entry) {
    if (event != Json::parse_event_t::object_end) return true;
    if (!entry.value("data", false) || !entry.contains("offset") || entry.at("depth") >= chain.size()) return false;
    const std::vector<Layer::Part>& parts = chain[entry.at("depth")].parts;
    const auto part = std::ranges::upper_bound(parts, entry.at("start").get<uint64_t>(), {}, &Layer::Part::end);
    if (part == parts.end()) return false;
    uint64_t& needed = needed_bytes[part->path];
    needed = std::max(needed, entry.at("offset").get<uint64_t>() + entry.at("length").get<uint64_t>());
    return false;
  };
  std::ifstream entries(fmt::format("/proc/self/fd/{}", map.get()));
  std::ignore = Json::parse(entries, take);
  for (const auto& [path, needed] : needed_bytes) {
    if (length_of(path) < needed) fail_cut_off(path);
  }
}

}  // namespace

Json image_info(const std::string& name, const std::string& format) {
  require_qemu_tools();
  std::vector<std::string> words = {"qemu-img", "info", "--output=json", name};
  if (!format.empty()) words.insert(words.end(), {"-f", format});
  return Json::parse(run_process(words));
}

std::string guessed_format(const std::string& path) {
  std::string format = "raw";
  attempt([&] { format = image_info(path, "").at("format"); });
  return format;
}

ImageFile::ImageFile(const std::string& path, const std::string& format, std::string fence) : fence_(std::move(fence)) {
  if (format.empty()) refuse_extent(path);
  for (std::string next = path, next_format = format; !next.empty();) add_layer(next, next_format);
  for (const Layer& layer : chain_) require_sound_tables(layer);
  if (chain_[0].format != "raw") require_data_in_files(chain_);
}

// `user` is the image that names it, if any.
void ImageFile::lock_file(const std::string& path, const std::string& user) {
  if (!fence_.empty() && !fs::path(path).lexically_normal().string().starts_with(fence_ + "/"))
    fail("{} needs {}, which is not in the archive. Unpack it yourself beside that file, and import it.", user, path);
  if (!path.starts_with('/')) return;  // on a server
  const Outcome error = attempt([&] { files_.emplace_back(path); });
  if (error && user.empty()) throw Error(*error);
  if (error) fail("{} needs another file, and {}", user, error->what());
}

// Sets both to those of its backing file.
void ImageFile::add_layer(std::string& path, std::string& format) {
  if (chain_.size() == kMaxImageLayers)
    fail("the backing files of {} have no end. Mend that with 'qemu-img rebase -u'.", chain_[0].path);
  lock_file(path, chain_.empty() ? "" : chain_.back().path);
  const bool is_file = path.starts_with('/');
  Json info;
  if (const Outcome error = attempt([&] { info = image_info(path, format); }))
    fail("{} cannot be opened as a disk image, and may be damaged or cut off. {}", path, error->what());
  if (info.value("encrypted", false)) {
    fail("{} is encrypted. Decrypt a copy with 'qemu-img convert', and import that.{}", path,
         info.at("format") == "luks" && format.empty() ? " If the guest unlocks it by itself, add --format raw." : "");
  }

  Layer layer{path, info.at("format"), path, {}, {}, info.value("dirty-flag", false)};
  if (is_file && chain_.empty() && format.empty() && layer.format == "raw" && is_fixed_vhd(path)) layer.format = "vpc";
  if (is_file && layer.format == "vpc") {
    if (vhd_type_at(path, 0) == kDifferencingVhd)
      fail("{} holds only the changes since a checkpoint. Merge it with its parent first, in the program that made it.",
           path);
    // By its cylinders and heads, many a disk would lose its end.
    layer.qemu_name = "json:" + json_text({{"driver", "vpc"},
                                           {"force_size_calc", "current_size"},
                                           {"file", {{"driver", "file"}, {"filename", path}}}});
  }
  if (is_file && layer.format == "vhdx" && length_of(path) % kSectorBytes != 0) fail_cut_off(path);

  const Json details = info.value("/format-specific/data"_json_pointer, Json::object());
  if (is_file && layer.format == "vmdk") {
    require_whole_vmdk(path, details, info.contains("backing-filename"));
    uint64_t end = 0;
    for (const Json& extent : details.at("extents"))
      layer.parts.push_back({extent.at("filename"), end += extent.at("virtual-size").get<uint64_t>()});
  } else if (details.contains("data-file")) {
    if (!details["data-file"].get<std::string>().starts_with('/'))
      fail(
          "{} names its data file by a relative path, which QEMU would look for in the wrong folder. Give the whole "
          "path with 'qemu-img amend -o data_file=PATH'.",
          path);
    layer.parts.push_back({details["data-file"], UINT64_MAX});
  } else if (is_file && layer.format != "raw") {
    layer.parts.push_back({path, UINT64_MAX});
  }
  for (const Layer::Part& part : layer.parts) {
    if (part.path != path) lock_file(part.path, path);
  }
  for (const Json& snapshot : info.value("snapshots", Json::array())) layer.snapshots.push_back(snapshot.at("name"));
  chain_.push_back(std::move(layer));
  path = info.value("full-backing-filename", info.value("backing-filename", ""));
  format = info.value("backing-filename-format", "");
}

Image ImageFile::open() const { return Image::open(chain_[0].path, chain_[0].qemu_name, chain_[0].format); }

void ImageFile::require_unchanged() const {
  for (const LockedFile& file : files_) file.require_unchanged();
}

}  // namespace vmroam
