// One disk that an import copies. It blocks.
#pragma once

#include <optional>

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/images/disk_survey.hpp"
#include "agent/images/image_file.hpp"

namespace vmroam {

struct SourceDisk {
  // Opens and surveys a path or an NBD URI, and throws if it is empty. The other arguments are ImageFile's.
  static SourceDisk open(const std::string& location, const std::string& format, const std::string& fence);

  // Throws if it seems to be no disk, or not a whole one, unless it `is_confirmed`: the user or a domain has said how
  // to read it. Returns what the user should know of it.
  std::vector<std::string> check_contents(bool is_confirmed) const;
  // Throws unless it is made of the files that the domain's guest read.
  void require_chain_of(const DiskSource& disk) const;
  std::string format() const { return file ? file->chain()[0].format : "raw"; }

  std::string location;
  uint64_t size_bytes = 0;
  std::optional<ImageFile> file;  // There is none on an NBD server.
  std::optional<Image> image;     // There is none for a blank disk.
  DiskSurvey survey;
};

}  // namespace vmroam
