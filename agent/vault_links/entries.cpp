#include "agent/vault_links/entries.hpp"

#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMaxEntryNumber = uint64_t{1} << 60;

std::string vouched_text(const Member& machine) {
  return fmt::format("vmroam voucher 1 {:08x} {}{}", number(machine.id), text_of(machine.key),
                     text_of(machine.signing_key.value()));
}

}  // namespace

OpenedEntry::OpenedEntry(std::string_view bytes)
    : signed_(parse<wire::SignedEntry>(bytes, "an entry")),
      contents_(parse<wire::VaultEntry>(signed_.entry(), "an entry")) {
  for (const wire::EntryNumber& each : contents_.numbers()) {
    if (each.number() >= kMaxEntryNumber) fail_damaged("an entry is malformed");
    numbers_[MachineId{each.author()}] = each.number();
  }
  if (!numbers_.contains(author())) fail_damaged("an entry is malformed");
}

bool OpenedEntry::is_vouched_for_by(const PublicKey& recovery_signing_key) const {
  return std::ranges::any_of(contents_.records().members(), [&](const wire::Member& stored) {
    Member member;
    return stored.id() == contents_.author() && !attempt([&] { member = decode(stored); }) && member.signing_key &&
           is_signed_by(*member.signing_key) &&
           vault::is_signed_by(recovery_signing_key, vouched_text(member), contents_.voucher());
  });
}

std::set<MachineId> OpenedEntry::removed() const {
  std::set<MachineId> ids;
  for (const wire::Member& member : contents_.records().members()) {
    if (member.removed()) ids.insert(MachineId{member.id()});
  }
  return ids;
}

std::string sign_entry(const wire::VaultEntry& entry, const vault::Signer& author) {
  wire::SignedEntry stored;
  stored.set_entry(entry.SerializeAsString());
  stored.set_signature(author.sign(stored.entry()));
  return stored.SerializeAsString();
}

std::string voucher_for(const Member& machine, const vault::RecoveryCode& code) {
  return vault::Signer(code.keys().secret).sign(vouched_text(machine));
}

// The store never sees the code's public key, so only a machine of the fleet can have written what the code opens.
std::vector<OpenedEntry> open_with_code(vault::Objects& objects, const vault::RecoveryCode& code) {
  const KeyPair keys = code.keys();
  std::vector<OpenedEntry> entries;
  Outcome failure;
  for (const auto& listed : objects.list_log()) {
    if (listed.first.kind != vault::Kind::entry || listed.second == 0 || listed.second > kMaxEntryBytes) continue;
    const std::optional<Bytes> sealed = objects.get(listed.first, 0, listed.second);
    const Outcome error =
        sealed ? attempt([&] { entries.emplace_back(objects.open(listed.first, *sealed, &keys)); }) : std::nullopt;
    if (error && error->system_error() == vault::kNewerFormat) throw Error(*error);
    if (error) failure = error;
  }
  std::set<MachineId> removed;
  for (const OpenedEntry& entry : entries) removed.merge(entry.removed());
  std::erase_if(entries, [&](const OpenedEntry& entry) { return removed.contains(entry.author()); });
  if (!entries.empty()) return entries;
  if (failure && failure->system_error() == vault::kUnknownKey)
    fail("this recovery code is not that of this vault. Each vault has its own, which 'vmctl vault add' printed.");
  fail("the vault holds no records that can be read{}. Switch on a machine that uses it, which writes them again.",
       failure ? fmt::format(": {}", failure->what()) : "");
}

}  // namespace vmroam
