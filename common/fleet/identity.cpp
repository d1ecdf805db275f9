#include "common/fleet/identity.hpp"

#include "common/os/event_loop.hpp"
#include "common/os/file_system.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

constexpr uint32_t kIdentityVersion = 1;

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

Identity Identity::load(const std::string& path) {
  const auto stored = parse<wire::Identity>(read_whole_file(path, 4 * kMiB), path);
  require_known_version(path, stored.version(), kIdentityVersion);
  Identity identity;
  const Outcome error = attempt([&] {
    identity.self = decode(stored.self());
    identity.secret = decode_key(stored.secret_key());
    for (const wire::Member& member : stored.introductions()) identity.introductions.push_back(decode(member));
  });
  if (error || public_key_of(identity.secret) != identity.self.key) {
    fail("{} is damaged. Restore it from a backup, or move its folder away and join the fleet again.", path);
  }
  return identity;
}

void Identity::save(const std::string& path) const {
  wire::Identity stored;
  stored.set_version(kIdentityVersion);
  encode(self, stored.mutable_self());
  stored.set_secret_key(std::string(text_of(secret)));
  for (const Member& member : introductions) encode(member, stored.add_introductions());
  replace_whole_file(path, stored.SerializeAsString());
}

}  // namespace vmroam
