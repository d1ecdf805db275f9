#include "agent/importing/sources.hpp"

#include <filesystem>

#include "agent/images/file_bytes.hpp"
#include "common/error.hpp"
#include "common/model/checkpoint.hpp"
#include "common/os/file_system.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

namespace fs = std::filesystem;

constexpr int kMaxPackings = 4;
constexpr size_t kMaxListedNames = 8;

std::string some_names(const std::vector<std::string>& paths) {
  std::vector<std::string> names;
  for (const std::string& path : paths) {
    if (names.size() < kMaxListedNames) names.push_back(fs::path(path).filename());
  }
  return joined(names) + (paths.size() > names.size() ? fmt::format(" and {} more", paths.size() - names.size()) : "");
}

// An OVF may name only files beside it or below, and does so by URL.
std::string file_of_ovf(const fs::path& ovf, const std::string& reference) {
  const fs::path folder = ovf.parent_path();
  std::error_code none;
  const fs::path relative =
      fs::path(fs::exists(folder / reference, none) ? reference : percent_decoded(reference)).lexically_normal();
  if (reference.find("://") != std::string::npos || relative.is_absolute() || *relative.begin() == "..")
    fail("{} names {}, which is not in its folder. Put the file there, and give only its name.", ovf.string(),
         reference);
  return folder / relative;
}

}  // namespace

Sources::Sources(std::string scratch, Progress progress, std::function<void(const std::string&)> notice)
    : scratch_(fs::path(std::move(scratch)).lexically_normal()),
      progress_(std::move(progress)),
      notice_(std::move(notice)) {}

Sources::~Sources() {
  std::error_code none;
  fs::remove_all(scratch_, none);
}

void Sources::add_named(const std::string& location, const std::string& format) {
  const std::string path = format.empty() && !is_nbd_uri(location) ? unpacked(location) : location;
  if (format.empty() && is_ovf_name(path)) return add_appliance(path);
  add_image(path, format);
}

DomainFiles Sources::files_of(Origin& origin) {
  folders_.emplace_back(scratch_ + "/libvirt/", "/");
  return {origin, scratch_ + "/libvirt", std::bind_front(progress_, "reading through libvirt")};
}

void Sources::add_from_domain(const DiskSource& named, DomainFiles& files) {
  const DiskSource disk = files.readable(named);
  const SourceDisk& source =
      disks_.emplace_back(SourceDisk::open(disk.location, disk.format, files.are_remote() ? scratch_ : ""));
  source.require_chain_of(disk);
  if (disk.format.empty() && source.format() != "raw") {
    notice_(fmt::format("the XML gives no format for {}, so libvirt would take it for raw. It is read as {}.",
                        named.location, source.format()));
  }
  for (const std::string& text : source.check_contents(true)) notice_(shown(text));
}

// The disk or the OVF that is in it, or the path itself if it is not packed.
std::string Sources::unpacked(std::string path) {
  for (int count = 0; is_packed(path); ++count) {
    if (count == kMaxPackings) fail("{} is packed over and over. Unpack it yourself, and import the image.", path);
    const bool is_ours = path.starts_with(scratch_);
    if (!is_ours) archives_.emplace_back(path);
    const std::string folder = fmt::format("{}/{}", scratch_, folders_.size());
    folders_.emplace_back(folder + "/", shown(path) + "/");
    const std::vector<std::string> files = unpack(path, folder, std::bind_front(progress_, "unpacking"));
    if (is_ours) real_file_system().remove(path);
    path = pick(files, path);
  }
  return path;
}

std::string Sources::pick(const std::vector<std::string>& files, const std::string& archive) {
  if (files.size() == 1) return files[0];
  std::vector<std::string> ovfs;
  std::vector<std::string> images;
  std::vector<std::string> others;
  for (const std::string& file : files) {
    // What macOS adds, and what an image's own descriptor names.
    if (name_matches(file, R"(\._.*|.*-([sf]\d{3}|flat|delta|sesparse)\.vmdk)")) continue;
    const bool is_image =
        name_matches(file, R"(.*\.(img|raw|qcow2?|qed|vmdk|vdi|vhdx?|ova|iso)(\.(gz|xz|zst|bz2|lz4))?)");
    (is_ovf_name(file) ? ovfs : is_image ? images : others).push_back(file);
  }
  if (ovfs.size() > 1)
    fail("{} holds several VMs: {}. Unpack it yourself, and import the one that you want.", archive, some_names(ovfs));
  if (ovfs.size() == 1) return beside_ovf_ = images, ovfs[0];
  if (images.empty())
    fail("{} holds no disk image, but {}. Name an image, or an archive of one.", archive,
         files.empty() ? "nothing" : some_names(files));
  if (images.size() > 1)
    fail("{} holds several images: {}. Unpack it yourself, and import the one that you want.", archive,
         some_names(images));
  if (!others.empty())
    notice_(
        shown(fmt::format("only {} is taken from {}, and not {}.", some_names(images), archive, some_names(others))));
  return images[0];
}

void Sources::add_appliance(const std::string& path) {
  const std::string text = read_whole_file(path, 2 * kMaxDefinitionBytes);
  try {
    appliance_ = parse_ovf(text);
  } catch (const Error& error) {
    fail("{}: {}", path, error.what());
  }
  if (appliance_->disks.size() > kMaxDisks)
    fail("{} has {} disks, and the limit is {}.", path, appliance_->disks.size(), kMaxDisks);
  for (const Appliance::Disk& disk : appliance_->disks) {
    if (disk.file.empty()) {
      if (disk.capacity_bytes == 0) fail("{} has a disk with neither a file nor a size. Export the VM again.", path);
      disks_.push_back({path, disk.capacity_bytes, {}, {}, {}});
      continue;
    }
    const std::string file = file_of_ovf(path, disk.file);
    if (const uint64_t length = length_of(file); length < disk.file_bytes)
      fail("{} is cut off: it has {} of its {} bytes. Copy or download it again.", file, length, disk.file_bytes);
    std::erase(beside_ovf_, file);
    add_image(unpacked(file), "");
  }
  if (!beside_ovf_.empty())
    notice_(fmt::format("the OVF does not use these as disks, so they stay behind: {}.", some_names(beside_ovf_)));
}

void Sources::add_image(const std::string& location, const std::string& format) {
  const bool is_unpacked = location.starts_with(scratch_) && !location.starts_with(scratch_ + "/libvirt/");
  disks_.push_back(SourceDisk::open(location, format, is_unpacked ? scratch_ : ""));
  for (const std::string& text : disks_.back().check_contents(!format.empty())) notice_(shown(text));
}

void Sources::require_unchanged() const {
  for (const LockedFile& archive : archives_) archive.require_unchanged();
  for (const SourceDisk& disk : disks_) {
    if (disk.file) disk.file->require_unchanged();
  }
}

std::string Sources::shown(std::string text) const {
  for (const auto& [folder, archive] : folders_) {
    for (size_t at = 0; (at = text.find(folder, at)) != std::string::npos; at += archive.size())
      text.replace(at, folder.size(), archive);
  }
  return text;
}

}  // namespace vmroam
