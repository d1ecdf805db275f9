#include "agent/images/archive.hpp"

#include <archive.h>
#include <archive_entry.h>
#include <zlib.h>

#include <array>
#include <clocale>
#include <filesystem>

#include "agent/images/file_bytes.hpp"
#include "common/error.hpp"
#include "common/model/ranges.hpp"
#include "common/os/file_system.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

namespace fs = std::filesystem;
using namespace std::string_view_literals;

constexpr size_t kUnpackStepBytes = kMiB;
constexpr size_t kMaxArchivedFiles = 10'000;

enum class Packing { none, gzip, compressed, archive };

// libarchive's own guess will not do: it takes a disk that begins with zeroes for an empty tar file.
Packing packing_of(const std::string& path) {
  const std::string head = bytes_at(path, 0, kSectorBytes);
  if (head.starts_with("\x1f\x8b\x08")) return Packing::gzip;
  // xz, zstd, zstd as pzstd writes it, lz4 and bzip2.
  for (const auto magic :
       {"\xfd\x37zXZ\0"sv, "\x28\xb5\x2f\xfd"sv, "\x50\x2a\x4d\x18"sv, "\x04\x22\x4d\x18"sv, "BZh"sv}) {
    if (head.starts_with(magic)) return Packing::compressed;
  }
  for (const auto magic : {"PK\3\4"sv, "7z\xbc\xaf\x27\x1c"sv, "Rar!\x1a\x07"sv}) {
    if (head.starts_with(magic)) return Packing::archive;
  }
  return has_at(head, 257, "ustar") ? Packing::archive : Packing::none;
}

[[noreturn]] void fail_unpacking(const std::string& path, const char* reason) {
  fail("cannot unpack {}: {}. If it is damaged or cut off, copy or download it again. If not, unpack it yourself.",
       path, reason != nullptr && *reason != 0 ? trimmed(reason) : "it ends too soon");
}

// `read` fills some of a buffer, and returns 0 at the end. Zeroes follow up to `min_bytes`.
void write_with_holes(const fs::path& path, uint64_t min_bytes, const std::function<size_t(ByteSpan)>& read) {
  real_file_system().make_directory(path.parent_path());
  real_file_system().remove(path);  // an archive may hold a later version of a file
  const std::unique_ptr<File> file = real_file_system().open(path, FileSystem::IfMissing::create);
  Bytes buffer(kUnpackStepBytes);
  uint64_t offset = 0;
  for (size_t count = 0; (count = read(buffer)) != 0; offset += count) {
    const ByteView data = ByteView(buffer).first(count);
    const auto is_hole = [&](size_t at) { return is_all_zeroes(data.subspan(at, std::min(kBlockBytes, count - at))); };
    for (size_t start = 0, end = 0; start < count; start = end + kBlockBytes) {
      for (end = start; end < count && !is_hole(end);) end = std::min(end + kBlockBytes, count);
      if (end > start) file->write(offset + start, data.subspan(start, end - start));
    }
  }
  file->truncate(std::max(offset, min_bytes));
}

// A decoder stops without a word at a further stream whose beginning is damaged.
void require_end_at(const std::string& path, uint64_t offset) {
  if (!is_all_zeroes(bytes_of(bytes_at(path, offset, kUnpackStepBytes))))
    fail_unpacking(path, "what follows its compressed data is not compressed data");
}

// libarchive does not compare gzip's checksum, and zlib's gzread() may not miss one that is cut off.
void gunzip(const std::string& path, const fs::path& target, const UnpackProgress& progress) {
  z_stream stream{};
  if (inflateInit2(&stream, 16 + MAX_WBITS) != Z_OK) fail_system("unpack", path, ENOMEM);
  const std::unique_ptr<z_stream, int (*)(z_stream*)> owner(&stream, inflateEnd);
  const uint64_t total = length_of(path);
  std::string input;
  uint64_t offset = 0;  // of the end of `input`
  int status = Z_OK;
  write_with_holes(target, 0, [&](ByteSpan buffer) {
    stream.next_out = buffer.data();
    stream.avail_out = static_cast<uInt>(buffer.size());
    while (stream.avail_out != 0) {
      if (stream.avail_in == 0) {
        input = bytes_at(path, offset, kUnpackStepBytes);
        offset += input.size();
        stream.next_in = reinterpret_cast<Bytef*>(input.data());
        stream.avail_in = static_cast<uInt>(input.size());
      }
      if (status == Z_STREAM_END && (stream.avail_in == 0 || *stream.next_in == 0)) break;
      if (status == Z_STREAM_END) inflateReset(&stream);
      status = inflate(&stream, Z_NO_FLUSH);
      if (status != Z_OK && status != Z_STREAM_END) fail_unpacking(path, stream.msg);
    }
    progress(offset - stream.avail_in, total);
    return buffer.size() - stream.avail_out;
  });
  require_end_at(path, offset - stream.avail_in);
}

// libarchive gives names in the thread's character set, and none that it cannot convert to that.
class Utf8Names {
 public:
  Utf8Names() : locale_(newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr)), before_(uselocale(locale_)) {}
  Utf8Names(const Utf8Names&) = delete;
  Utf8Names& operator=(const Utf8Names&) = delete;
  ~Utf8Names() {
    uselocale(before_);
    if (locale_ != nullptr) freelocale(locale_);
  }

 private:
  const locale_t locale_;
  const locale_t before_;
};

// Whatever it says, it stays inside the folder.
fs::path name_inside(archive_entry* entry) {
  const char* name = archive_entry_pathname(entry);
  fs::path inside;
  for (const fs::path& part : fs::path(printable(name != nullptr ? name : "")).relative_path()) {
    if (part != ".." && part != "." && !part.empty()) inside /= part;
  }
  return inside.empty() ? "unnamed" : inside;
}

}  // namespace

bool is_packed(const std::string& path) {
  std::error_code none;
  return fs::is_regular_file(path, none) && packing_of(path) != Packing::none;
}

std::vector<std::string> unpack(const std::string& path, const std::string& folder, const UnpackProgress& progress) {
  const Packing packing = packing_of(path);
  const fs::path only_file = folder / fs::path(path).stem();
  if (packing == Packing::gzip) return gunzip(path, only_file, progress), std::vector{only_file.string()};

  const Utf8Names names;
  const std::unique_ptr<archive, int (*)(archive*)> owner(archive_read_new(), archive_read_free);
  archive* const reader = owner.get();
  if (packing == Packing::compressed) {
    for (const auto support :
         {archive_read_support_filter_xz, archive_read_support_filter_zstd, archive_read_support_filter_lz4,
          archive_read_support_filter_bzip2, archive_read_support_format_raw})
      support(reader);
  } else {
    for (const auto support :
         {archive_read_support_format_tar, archive_read_support_format_zip, archive_read_support_format_7zip,
          archive_read_support_format_rar, archive_read_support_format_rar5})
      support(reader);
  }
  if (archive_read_open_filename(reader, path.c_str(), kUnpackStepBytes) != ARCHIVE_OK)
    fail_unpacking(path, archive_error_string(reader));
  if (packing == Packing::compressed && archive_filter_code(reader, 0) == ARCHIVE_FILTER_NONE)
    fail_unpacking(path, "its header is not whole");

  const uint64_t total = fs::file_size(path);
  std::set<std::string> files;
  archive_entry* entry = nullptr;
  for (int status = 0; (status = archive_read_next_header(reader, &entry)) != ARCHIVE_EOF;) {
    if (status != ARCHIVE_OK && status != ARCHIVE_WARN) fail_unpacking(path, archive_error_string(reader));
    if (archive_entry_filetype(entry) != AE_IFREG || archive_entry_hardlink(entry) != nullptr) continue;
    if (archive_entry_is_encrypted(entry) != 0)
      fail("{} is encrypted. Unpack it yourself with its password, and import the image.", path);
    const fs::path target = packing == Packing::compressed ? only_file : folder / name_inside(entry);
    files.insert(target);
    if (files.size() > kMaxArchivedFiles)
      fail("{} holds more than {} files. Name a disk image, or an archive of one.", path, kMaxArchivedFiles);
    // libarchive gives nothing for a hole at the end of a sparse file.
    const uint64_t size = archive_entry_sparse_count(entry) > 0 ? static_cast<uint64_t>(archive_entry_size(entry)) : 0;
    write_with_holes(target, size, [&](ByteSpan buffer) {
      const la_ssize_t count = archive_read_data(reader, buffer.data(), buffer.size());
      if (count < 0) fail_unpacking(path, archive_error_string(reader));
      progress(std::min(total, static_cast<uint64_t>(archive_filter_bytes(reader, -1))), total);
      return static_cast<size_t>(count);
    });
  }
  if (packing == Packing::compressed) require_end_at(path, static_cast<uint64_t>(archive_filter_bytes(reader, -1)));
  return {files.begin(), files.end()};
}

}  // namespace vmroam
