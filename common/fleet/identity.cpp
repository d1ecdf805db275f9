#include "common/fleet/identity.hpp"

#include "common/hash.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"
#include "common/os/file_system.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

constexpr uint32_t kIdentityVersion = 1;
// With its tag.
constexpr size_t kChecksumFieldBytes = 9;

struct IdentityFile {
  std::string path;
  std::string bytes{};
  Outcome error{};
  Identity identity{};
  bool is_checked = false;  // versions up to 0.2.0 wrote no checksum

  void read() {
    bytes = read_whole_file(path, 4 * kMiB);
    const auto stored = parse<wire::Identity>(bytes, path);
    is_checked = stored.has_checksum();
    if (is_checked && stored.checksum() != checksum(bytes_of(bytes).first(bytes.size() - kChecksumFieldBytes)))
      fail_damaged("{} is damaged", path);
    require_known_version(path, stored.version(), kIdentityVersion);
    const Outcome nonsense = attempt([&] {
      identity.self = decode(stored.self());
      identity.secret = decode_key(stored.secret_key());
      for (const wire::Member& member : stored.introductions()) identity.introductions.push_back(decode(member));
    });
    if (nonsense || public_key_of(identity.secret) != identity.self.key) fail_damaged("{} is damaged", path);
  }
};

std::string bytes_of_identity(const Identity& identity) {
  wire::Identity stored;
  stored.set_version(kIdentityVersion);
  encode(identity.self, stored.mutable_self());
  stored.set_secret_key(std::string(text_of(identity.secret)));
  for (const Member& member : identity.introductions) encode(member, stored.add_introductions());
  stored.set_checksum(checksum(bytes_of(stored.SerializeAsString())));
  return stored.SerializeAsString();
}

}  // namespace

Identity Identity::generate(const std::string& name) {
  const KeyPair keys = generate_keys();
  Identity identity;
  identity.self.id = static_cast<MachineId>(real_random() % UINT32_MAX + 1);
  identity.self.name = name;
  identity.self.key = keys.public_key;
  identity.secret = keys.secret;
  return identity;
}

bool Identity::exists(const std::string& path) {
  return ::access(path.c_str(), F_OK) == 0 || ::access((path + ".copy").c_str(), F_OK) == 0;
}

Identity Identity::load(const std::string& path, Findings* findings) {
  std::array<IdentityFile, 2> files{{{path}, {path + ".copy"}}};
  for (IdentityFile& file : files) file.error = attempt([&] { file.read(); });
  const auto& [first, copy] = files;
  const bool is_newer = first.error && first.error->system_error() == 0;
  if (is_newer && (first.is_checked || copy.error)) throw Error(*first.error);
  const IdentityFile& best = !copy.error && (first.error || !first.is_checked) ? copy : first;
  if (best.error) {
    fail("{}, and it has no sound copy. Restore it from a backup, or join as a new machine: vmctl join TOKEN --again",
         best.error->what());
  }

  const std::string bytes = bytes_of_identity(best.identity);
  for (const IdentityFile& file : files) {
    if (file.bytes == bytes || attempt([&] { replace_whole_file(file.path, bytes); }) || !best.is_checked) continue;
    const std::string finding = fmt::format("{} was damaged or missing, and has been made again.", file.path);
    log::warning("{}", finding);
    if (findings != nullptr) findings->insert(finding);
  }
  return best.identity;
}

void Identity::save(const std::string& path) const {
  for (const std::string& each : {path, path + ".copy"}) replace_whole_file(each, bytes_of_identity(*this));
}

}  // namespace vmroam
