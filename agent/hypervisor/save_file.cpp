#include "agent/hypervisor/save_file.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <array>

#include "agent/hypervisor/xml.hpp"
#include "common/config/paths.hpp"
#include "common/model/domain_tag.hpp"

namespace vmroam {
namespace {

// While it is being written, it says "Part" in the place of "Save".
constexpr std::string_view kSaveMagic = "LibvirtQemudSave";

struct SaveHeader {
  std::array<uint8_t, kSaveMagic.size()> magic{};
  uint32_t version = 2;
  uint32_t text_bytes = 0;  // the XML, and more after its 0
  uint32_t was_running = 0;
  uint32_t compression = 0;
  uint32_t cookie_offset = 0;
  std::array<uint32_t, 14> unused{};
};

bool read_exactly(int fd, ByteSpan out) { return ::read(fd, out.data(), out.size()) == std::ssize(out); }

std::string_view text_at(ByteView bytes, size_t offset) {
  const std::string_view rest = text_of(bytes).substr(std::min(offset, bytes.size()));
  return rest.substr(0, rest.find('\0'));
}

// The XML has the CPU that was asked for, and the cookie the one that the guest got.
std::string with_actual_cpu(std::string_view domain_text, std::string_view cookie_text) {
  pugi::xml_document document;
  pugi::xml_document cookie;
  const pugi::xml_node domain = xml::parse(document, domain_text, "domain");
  cookie.load_buffer(cookie_text.data(), cookie_text.size());
  xml::set_actual_cpu(domain, cookie.child("cookie").child("cpu"));
  return xml::text_of(document);
}

}  // namespace

Bytes save_file_header(const std::string& xml) {
  SaveHeader header;
  copy_bytes(bytes_of(kSaveMagic), header.magic);
  header.text_bytes = static_cast<uint32_t>(xml.size() + 1);
  Bytes bytes(sizeof header + header.text_bytes);
  copy_bytes(memory_of(header), bytes);
  copy_bytes(bytes_of(xml), ByteSpan(bytes).subspan(sizeof header));
  return bytes;
}

std::optional<ManagedSave> ManagedSave::open(const std::string& domain, const std::string& run) {
  const std::string path = user_folder("XDG_CONFIG_HOME", ".config") + "/libvirt/qemu/save/" + domain + ".save";
  Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  SaveHeader header;
  if (!file || !read_exactly(file.get(), writable_memory_of(header)) || text_of(header.magic) != kSaveMagic ||
      header.version != SaveHeader().version || header.compression != 0 || header.text_bytes > 16 * kMiB) {
    return std::nullopt;
  }
  Bytes text(header.text_bytes);
  if (!read_exactly(file.get(), text)) return std::nullopt;
  if (DomainTag::in_domain(text_at(text, 0)).value_or(DomainTag()).run != run) return std::nullopt;
  return ManagedSave{with_actual_cpu(text_at(text, 0), text_at(text, header.cookie_offset)), header.was_running != 0,
                     std::move(file)};
}

}  // namespace vmroam
