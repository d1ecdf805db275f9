// A real folder that lasts as long as this object.
#pragma once

#include <filesystem>

#include "common/error.hpp"

namespace vmroam::testing {

struct TemporaryFolder {
  TemporaryFolder() { invariant(mkdtemp(path.data()) != nullptr, "a temporary folder can be made"); }
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;
  ~TemporaryFolder() {
    std::error_code ignored;
    std::filesystem::remove_all(path, ignored);
  }

  std::string path = std::filesystem::temp_directory_path() / "vmroam-test-XXXXXX";
};

}  // namespace vmroam::testing
