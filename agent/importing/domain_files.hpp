// Gets at the files of somebody's domain. Those that we may not read, or that are on another machine, libvirt copies
// for us. It blocks.
#pragma once

#include <map>

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/origin.hpp"

namespace vmroam {

class DomainFiles {
 public:
  // Copies go below `folder`: that of /a/b is `folder`/a/b.
  DomainFiles(Origin& origin, std::string folder, Origin::Progress progress)
      : origin_(origin), folder_(std::move(folder)), progress_(std::move(progress)) {}

  // Returns whether the files are on another machine, so that nothing but the copies may be read.
  bool are_remote() const { return origin_.is_remote(); }
  // Returns the same disk, made of files that we can read. It copies those that it must.
  DiskSource readable(DiskSource disk);
  // Returns a small file's contents, or nothing if there is no such file.
  std::optional<std::string> contents(const std::string& path, uint64_t max_bytes);

 private:
  // These give the path under which we can read it.
  std::optional<std::string> reach(const std::string& path);
  std::optional<std::string> copy(const std::string& path);
  std::string reach_chain(const std::string& path, const std::string& format);

  Origin& origin_;
  const std::string folder_;
  const Origin::Progress progress_;
  std::map<std::string, std::string> copies_;
};

}  // namespace vmroam
