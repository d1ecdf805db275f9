#include "agent/importing/domain_files.hpp"

#include <unistd.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "agent/images/image_file.hpp"
#include "common/link/control_protocol.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/os/process.hpp"

namespace vmroam {
namespace {

// The path and the format of an image's backing file, or "". Whatever is wrong with the image is found later.
std::pair<std::string, std::string> backing_named_by(const std::string& path, const std::string& format) {
  Json info = Json::object();
  if (format != "raw") attempt([&] { info = image_info(path, format); });
  if (info.value("encrypted", false)) return {};
  return {info.value("backing-filename", ""), info.value("backing-filename-format", "")};
}

}  // namespace

std::optional<std::string> DomainFiles::copy(const std::string& path) {
  const std::string plain = std::filesystem::path(path).lexically_normal();
  if (copies_.contains(plain)) return copies_[plain];
  const std::string target = folder_ + plain;
  real_file_system().make_directory(std::filesystem::path(target).parent_path());
  bool exists = false;
  const Outcome error = attempt([&] { exists = origin_.download(plain, target, progress_); });
  if (error && (origin_.is_remote() || error->failure() != Failure::failed)) throw Error(*error);
  if (error) {
    fail(
        "cannot read {0}, neither directly nor through libvirt: {1}\nAllow yourself to read it, and try again: sudo "
        "setfacl -m u:$USER:r {0}",
        plain, error->what());
  }
  if (!exists) return std::nullopt;
  return copies_[plain] = target;
}

std::optional<std::string> DomainFiles::reach(const std::string& path) {
  if (origin_.is_remote()) return copy(path);
  if (::access(path.c_str(), R_OK) == 0) return path;
  const int reason = errno;
  if (origin_.is_system()) return copy(path);
  if (reason != EACCES) return std::nullopt;
  fail(
      "cannot read {0}: Permission denied. Add --from qemu:///system, so that libvirt reads it, or allow yourself to: "
      "sudo setfacl -m u:$USER:r {0}",
      path);
}

std::string DomainFiles::reach_chain(const std::string& path, const std::string& format) {
  struct Link {
    std::string path;
    std::string format;
    std::string local;
  };
  std::vector<Link> chain;
  for (Link next{path, format, ""}; chain.size() <= kMaxImageLayers;) {
    const std::optional<std::string> local = reach(next.path);
    if (!local && origin_.is_remote()) fail("libvirt at {} finds no {}.", origin_.uri(), next.path);
    chain.push_back({next.path, next.format, local.value_or(next.path)});
    const auto [backing, backing_format] = backing_named_by(chain.back().local, next.format);
    const bool is_on_server = backing.find(':') < backing.find('/');
    if (backing.empty() || is_on_server) break;
    // A copy that was made for another disk names a copy already.
    const std::string named = backing.starts_with(folder_) ? backing.substr(folder_.size()) : backing;
    next = {std::filesystem::path(next.path).parent_path() / named, backing_format, ""};
  }
  // Only a copy may be told where its backing file is now.
  for (size_t index = chain.size() - 1; index > 0; --index) {
    const Link& backing = chain[index];
    Link& image = chain[index - 1];
    if (backing.local == backing.path && image.local == image.path) continue;
    image.local = copy(image.path).value_or(image.path);
    if (image.local == image.path) fail("libvirt at {} finds no {}.", origin_.uri(), image.path);
    run_process({"qemu-img", "rebase", "-u", "-f", image.format.empty() ? guessed_format(image.local) : image.format,
                 "-F", backing.format.empty() ? guessed_format(backing.local) : backing.format, "-b", backing.local,
                 image.local});
  }
  return chain[0].local;
}

DiskSource DomainFiles::readable(DiskSource disk) {
  const auto find_in_pool = [&](std::string& location) {
    if (location.starts_with(kPoolPrefix)) location = origin_.path_of_volume(location.substr(kPoolPrefix.size()));
  };
  find_in_pool(disk.location);
  find_in_pool(disk.data_file);
  if (disk.location.starts_with('/')) {
    disk.location = reach_chain(disk.location, disk.format);
  } else if (origin_.is_remote()) {
    fail("disk {} is on a server that only {} may know. Import it on that machine.", disk.name, origin_.uri());
  }
  for (DiskSource::Backing& backing : disk.backing) {
    find_in_pool(backing.path);
    const auto found = copies_.find(std::filesystem::path(backing.path).lexically_normal());
    if (found != copies_.end()) backing.path = found->second;
  }
  return disk;
}

std::optional<std::string> DomainFiles::contents(const std::string& path, uint64_t max_bytes) {
  const std::optional<std::string> local = reach(path);
  return local ? std::optional(read_whole_file(*local, max_bytes)) : std::nullopt;
}

}  // namespace vmroam
