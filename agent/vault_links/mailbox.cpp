#include "agent/vault_links/mailbox.hpp"

#include "agent/vault_links/entries.hpp"
#include "common/hash.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

// What strangers put there must not fill our memory.
constexpr uint64_t kMaxPendingEntryBytes = 2 * kMaxEntryBytes;

template <class Message>
uint64_t checksum_of(const Message& message) {
  return checksum(bytes_of(message.SerializeAsString()));
}

// Calls `visit` with the checksum of each record, and with how much it matters.
void visit_checksums(const wire::Records& records, const wire::VaultRecords& vaults, MachineId self,
                     const std::function<void(uint64_t, Mailbox::News)>& visit) {
  for (const wire::Member& member : records.members()) visit(checksum_of(member), Mailbox::News::major);
  for (const wire::Vm& vm : records.vms()) visit(checksum_of(vm), Mailbox::News::major);
  for (const wire::VaultRecord& vault : vaults.vaults()) visit(checksum_of(vault), Mailbox::News::major);
  for (const wire::Report& report : records.reports()) {
    if (report.machine() != number(self)) continue;
    wire::Report gist;
    gist.set_vm(report.vm());
    gist.set_activity(report.activity());
    *gist.mutable_views() = report.views();
    visit(checksum_of(gist), Mailbox::News::major);
    visit(checksum_of(report), Mailbox::News::minor);
  }
}

void add_records(const MailParts& parts, wire::VaultEntry& entry) {
  for (const RecordKey& key : parts.catalog.keys()) parts.catalog.add_to(*entry.mutable_records(), key);
  parts.records.add_to(*entry.mutable_vaults());
}

}  // namespace

void MailParts::merge(const OpenedEntry& entry) {
  catalog.merge(entry.contents().records(), entry.author());
  records.merge(entry.contents().vaults());
  for (const wire::VaultEntry::VmUsage& each : entry.contents().usages()) usage_heard(VmId{each.vm()}, each.usage());
}

vault::Listing Mailbox::unread(const vault::Listing& log) const {
  uint64_t held_bytes = 0;
  for (const auto& [name, listed] : listed_) held_bytes += log.contains(name) ? listed.sealed.size() : 0;
  vault::Listing wanted;
  for (const auto& [name, size_bytes] : log) {
    if (name.kind == vault::Kind::entry && !listed_.contains(name) && size_bytes != 0 && size_bytes <= kMaxEntryBytes &&
        (held_bytes += size_bytes) <= kMaxPendingEntryBytes)
      wanted[name] = size_bytes;
  }
  return wanted;
}

void Mailbox::take(const vault::Objects& objects, const vault::Listing& log,
                   std::map<vault::ObjectName, Bytes> fetched) {
  std::erase_if(listed_, [&](const auto& entry) { return !log.contains(entry.first); });
  for (auto& [name, sealed] : fetched) listed_[name] = {std::move(sealed), Error(Failure::failed, "it is unread")};
  // One entry may bring the key of another, or word of its author.
  while (take_what_opens(objects)) continue;
}

void Mailbox::retry_refused() {
  std::erase_if(listed_, [](const auto& entry) { return entry.second.refusal.has_value(); });
}

bool Mailbox::take_what_opens(const vault::Objects& objects) {
  const Catalog& catalog = parts_.catalog;
  const PublicKey& recovery_key = parts_.records.all().at(vault_).recovery_signing_key;
  std::vector<std::pair<OpenedEntry, Listed*>> genuine;
  std::set<MachineId> removed = catalog.removed_machines();
  for (auto& each : listed_) {
    Listed& listed = each.second;
    if (!listed.refusal) continue;
    const Outcome refusal = attempt([&] {
      OpenedEntry entry(objects.open(each.first, listed.sealed, &parts_.keys));
      const Member* author = catalog.member(entry.author());
      if (author == nullptr && catalog.knows(entry.author())) {
        listed = {{}, std::nullopt, entry.author(), true};
        return;
      }
      const bool is_genuine = author != nullptr && author->signing_key ? entry.is_signed_by(*author->signing_key)
                                                                       : entry.is_vouched_for_by(recovery_key);
      if (!is_genuine || MachineId{entry.contents().vault()} != vault_)
        fail("{} is not signed by any machine that is known here", each.first.path());
      removed.merge(entry.removed());
      genuine.emplace_back(std::move(entry), &listed);
    });
    if (refusal) listed.refusal = refusal;
    if (refusal && refusal->system_error() == vault::kNewerFormat) throw Error(*refusal);
  }
  bool has_taken = false;
  for (auto& each : genuine) {
    Listed& listed = *each.second;
    if (removed.contains(each.first.author())) {
      listed = {{}, std::nullopt, each.first.author(), true};
      continue;
    }
    if (const Outcome error = attempt([&] { accept(each.first, listed); })) listed.refusal = error;
    if (listed.refusal && listed.refusal->system_error() != 0) throw Error(*listed.refusal);  // this machine's disk
    has_taken = has_taken || !listed.refusal;
  }
  return has_taken;
}

void Mailbox::accept(const OpenedEntry& entry, Listed& listed) {
  parts_.merge(entry);
  listed = {{}, std::nullopt, entry.author(), false, entry.numbers()};
  visit_checksums(entry.contents().records(), entry.contents().vaults(), parts_.catalog.self(),
                  [&](uint64_t each, News) { listed.checksums.insert(each); });
  LocalVault local = parts_.records.local(vault_);
  for (const auto& [author, highest] : entry.numbers())
    local.numbers[author] = std::max(local.numbers[author], highest);
  if (local != parts_.records.local(vault_)) parts_.records.set_local(vault_, local, Database::Commit::lazy);
}

bool Mailbox::is_stale() const {
  return std::ranges::any_of(parts_.records.local(vault_).numbers, [&](const auto& known) {
    // The others delete the entries of a removed machine unread.
    if (parts_.catalog.knows(known.first) && parts_.catalog.member(known.first) == nullptr) return false;
    return std::ranges::none_of(listed_, [&](const auto& entry) {
      const EntryNumbers& numbers = entry.second.numbers;
      return numbers.contains(known.first) && numbers.at(known.first) >= known.second;
    });
  });
}

std::map<vault::ObjectName, Error> Mailbox::refused() const {
  std::map<vault::ObjectName, Error> reasons;
  for (const auto& [name, listed] : listed_) {
    if (listed.refusal) reasons.emplace(name, *listed.refusal);
  }
  return reasons;
}

Mailbox::News Mailbox::news() const {
  const MachineId self = parts_.catalog.self();
  if (parts_.catalog.member(self) == nullptr) return News::none;
  const auto is_ours = [&](const auto& entry) { return entry.second.author == self; };
  if (is_stale() || std::ranges::none_of(listed_, is_ours)) return News::major;
  wire::VaultEntry now;
  add_records(parts_, now);
  News news = News::none;
  visit_checksums(now.records(), now.vaults(), self, [&](uint64_t each, News weight) {
    // An entry of a removed machine counts for nobody who reads it later.
    const auto has_it = [&](const auto& entry) {
      return entry.second.checksums.contains(each) && parts_.catalog.member(entry.second.author) != nullptr;
    };
    if (std::ranges::none_of(listed_, has_it)) news = std::max(news, weight);
  });
  return news;
}

Mailbox::Draft Mailbox::compose(bool farewell) {
  const Catalog& catalog = parts_.catalog;
  const LocalVault& local = parts_.records.local(vault_);
  wire::VaultEntry entry;
  entry.set_vault(number(vault_));
  entry.set_author(number(catalog.self()));
  entry.set_voucher(local.voucher);
  EntryNumbers numbers = local.numbers;
  last_number_ = numbers[catalog.self()] = catalog.stamp_after(std::max(last_number_, numbers[catalog.self()]));
  for (const auto& [author, highest] : numbers) {
    wire::EntryNumber& added = *entry.add_numbers();
    added.set_author(number(author));
    added.set_number(highest);
  }
  add_records(parts_, entry);
  for (wire::VaultRecord& record : *entry.mutable_vaults()->mutable_vaults()) {
    if (farewell && record.id() == number(vault_)) record.set_removed(true);
  }
  for (const VmRecord* record : catalog.vms()) {
    wire::VaultEntry::VmUsage& added = *entry.add_usages();
    added.set_vm(number(record->id));
    added.set_usage(parts_.usage_of(record->id));
  }

  Draft draft{sign_entry(entry, parts_.signer), {parts_.records.all().at(vault_).recovery_key}, {}};
  for (const Member* machine : catalog.machines()) draft.readers.push_back(machine->key);
  for (const auto& [name, listed] : listed_) {
    if (!listed.refusal && (listed.author == catalog.self() || catalog.member(listed.author) == nullptr))
      draft.replaces.push_back(name);
  }
  return draft;
}

}  // namespace vmroam
