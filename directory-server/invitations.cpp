#include "directory-server/invitations.hpp"

#include "common/log.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// Used and expired tokens are among them, so that their bearers can be told what is wrong.
constexpr uint32_t kRememberedInvitations = 1024;
constexpr uint64_t kLongestLifetimeMs = uint64_t{365} * 24 * 3600 * 1000;

}  // namespace

Invitations::Invitations(Loop& loop, RecordDatabase& database, Catalog& catalog, Mesh& mesh)
    : loop_(loop), database_(database), catalog_(catalog), mesh_(mesh) {
  mesh.handle(wire::Message::kInvite, [this](const Incoming& incoming) { invite(incoming); });
  mesh.routes().visited.connect([this](const PublicKey& key, RouteId route, const wire::Message& message) {
    wire::Message reply;
    const Outcome refusal = attempt([&] {
      if (message.protocol() > kProtocolVersion || !message.has_join())
        fail("the fleet runs an older vmroam. Upgrade it there first.");
      admit(key, decode(message.join()));
      for (const Member* member : catalog_.members()) encode(*member, reply.mutable_records()->add_members());
    });
    if (refusal) encode(*refusal, reply.mutable_failure());
    mesh_.routes().send_to_visitor(route, reply);
  });
  admit_invited_keys();
}

void Invitations::admit_invited_keys() {
  std::set<PublicKey> keys;
  for (Query rows = database_.query("SELECT key FROM invitations"); rows.next();)
    keys.insert(decode_key(rows.bytes(0)));
  mesh_.routes().set_visitors(std::move(keys));
}

void Invitations::invite(const Incoming& incoming) {
  const wire::Invite& invite = incoming.message.invite();
  const auto now_ms = static_cast<uint64_t>(loop_.wall_time().time_since_epoch().count());
  database_.transaction(Database::Commit::durable, [&] {
    database_.execute("INSERT OR IGNORE INTO invitations VALUES (?, ?, ?, 0)", text_of(decode_key(invite.key())),
                      number(incoming.from), now_ms + std::min(invite.lifetime_ms(), kLongestLifetimeMs));
    database_.execute("DELETE FROM invitations WHERE rowid <= (SELECT max(rowid) FROM invitations) - ?",
                      kRememberedInvitations);
  });
  admit_invited_keys();
  mesh_.reply_done(incoming);
}

void Invitations::admit(const PublicKey& token_key, const Member& newcomer) {
  const std::string_view key = text_of(token_key);
  const auto [inviter, expires, used_by] = [&] {
    Query row = database_.query("SELECT inviter, expires_ms, used_by FROM invitations WHERE key = ?", key);
    if (!row.next()) fail("this token is not known. Make a new one with 'vmctl invite'.");
    return std::tuple(static_cast<MachineId>(row.number(0)), WallTime(std::chrono::milliseconds(row.number(1))),
                      static_cast<MachineId>(row.number(2)));
  }();
  // The same newcomer may ask again: our answer may have been lost.
  const Member* known = catalog_.member(newcomer.id);
  if (used_by == newcomer.id && known != nullptr && known->key == newcomer.key) return;
  if (used_by != MachineId::none && used_by != newcomer.id)
    fail("this token has been used. Make a new one with 'vmctl invite' on any member.");
  if (loop_.wall_time() >= expires) fail("this token has expired. Make a new one with 'vmctl invite' on any member.");
  if (catalog_.member(inviter) == nullptr)
    fail("this token was made by a machine that has since been removed. Make a new one with 'vmctl invite'.");
  if (newcomer.is_directory() || newcomer.removed || catalog_.knows(newcomer.id))
    fail("this machine cannot join as it is. Run 'vmctl join' again.");
  if (catalog_.machines().size() >= kMaxMachines)
    fail("the fleet has {} machines, which is the limit. Remove one with 'vmctl peer remove'.", kMaxMachines);
  for (const Member* machine : catalog_.machines()) {
    if (lowercase(machine->name) == lowercase(newcomer.name)) {
      fail(
          "the fleet already has a machine named {}. Choose another name with --name, or run 'vmctl peer remove {}' on "
          "a member. The token is still good.",
          machine->name, machine->name);
    }
  }
  database_.transaction(Database::Commit::durable, [&] {
    database_.execute("UPDATE invitations SET used_by = ? WHERE key = ?", number(newcomer.id), key);
  });
  catalog_.merge(newcomer);
  if (catalog_.member(newcomer.id) == nullptr)
    fail("this machine's key is taken. Run 'vmctl join' again with a new token.");
  log::info("{} has joined", newcomer.name);
}

}  // namespace vmroam
