// An image file with its extents and its backing files, checked before it is read. QEMU gives zeroes for much of what
// is missing from one, and no error. It blocks.
#pragma once

#include <vector>

#include "agent/images/image.hpp"
#include "agent/images/locked_file.hpp"
#include "common/link/control_protocol.hpp"

namespace vmroam {

constexpr size_t kMaxImageLayers = 200;

class ImageFile {
 public:
  // The image itself, or one that backs it.
  struct Layer {
    // The file in which the disk's data lies, up to `end` of the disk.
    struct Part {
      std::string path;
      uint64_t end = 0;
    };

    std::string path;
    std::string format;
    std::string qemu_name;  // It has the options under which QEMU reads all of the layer.
    std::vector<Part> parts;
    std::vector<std::string> snapshots;
    bool is_dirty = false;  // Its counts of references are not up to date, which does not matter to a reader.
  };

  // Locks and checks the image's files, and throws unless it can be read whole, and as of one instant. With no
  // `format`, that is guessed from the file. With a `fence`, all its files must lie in that folder.
  ImageFile(const std::string& path, const std::string& format, std::string fence);

  // Returns its layers, of which the image itself comes first.
  const std::vector<Layer>& chain() const { return chain_; }
  // Opens it to read.
  Image open() const;
  // Throws if one of its files has changed since it was checked.
  void require_unchanged() const;

 private:
  void add_layer(std::string& path, std::string& format);
  void lock_file(const std::string& path, const std::string& user);

  std::string fence_;
  std::vector<Layer> chain_;
  std::vector<LockedFile> files_;
};

// Returns what qemu-img says of that one file. With no `format`, that is guessed from the file.
Json image_info(const std::string& name, const std::string& format);
// Returns the format that a file seems to have, or "raw".
std::string guessed_format(const std::string& path);

}  // namespace vmroam
