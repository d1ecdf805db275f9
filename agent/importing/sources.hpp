// Opens the disks that an import copies, whatever they came in. It blocks.
#pragma once

#include <optional>

#include "agent/images/archive.hpp"
#include "agent/importing/domain_files.hpp"
#include "agent/importing/ovf.hpp"
#include "agent/importing/source_disk.hpp"

namespace vmroam {

// The disks of one import. Destroying it removes whatever it has unpacked.
class Sources {
 public:
  // It is told of all work that takes room in `scratch`.
  using Progress = std::function<void(const char* label, uint64_t done, uint64_t total)>;

  // It makes the folder `scratch` if it needs it. `notice` gets sentences for the user.
  Sources(std::string scratch, Progress progress, std::function<void(const std::string&)> notice);
  Sources(const Sources&) = delete;
  Sources& operator=(const Sources&) = delete;
  ~Sources();

  // Adds what the user has named: an image, an NBD URI, an OVF, or an archive of any of these. With a `format`, it is
  // taken for an image of that format.
  void add_named(const std::string& location, const std::string& format);
  // Adds a domain's disk. Throws unless it reads as the domain's guest read it.
  void add_from_domain(const DiskSource& named, DomainFiles& files);
  // Returns access to the files of a domain of `origin`. Its copies lie among what is unpacked.
  DomainFiles files_of(Origin& origin);

  const std::vector<SourceDisk>& disks() const { return disks_; }
  const std::optional<Appliance>& appliance() const { return appliance_; }
  // Throws if a file has changed since it was opened.
  void require_unchanged() const;
  // Returns `text` with the name that the user knows in the place of the scratch folder's.
  std::string shown(std::string text) const;

 private:
  std::string unpacked(std::string path);
  std::string pick(const std::vector<std::string>& files, const std::string& archive);
  void add_appliance(const std::string& path);
  void add_image(const std::string& location, const std::string& format);

  const std::string scratch_;
  const Progress progress_;
  const std::function<void(const std::string&)> notice_;
  std::vector<LockedFile> archives_;
  std::vector<std::pair<std::string, std::string>> folders_;  // Each comes with the archive that it holds.
  std::vector<std::string> beside_ovf_;                       // The OVF has not named these images yet.
  std::vector<SourceDisk> disks_;
  std::optional<Appliance> appliance_;
};

}  // namespace vmroam
