#include "agent/vault_links/records.hpp"

#include "agent/vault/vault.pb.h"
#include "common/log.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// Removed vaults are remembered, so this is far above the limit that users meet.
constexpr size_t kMaxVaultRecords = 1024;
constexpr Duration kTellTimeout = 3s;
constexpr Duration kVaultSaveRetry = 5s;

}  // namespace

VaultRecords::VaultRecords(Loop& loop, FileSystem& files, std::string data_directory, Catalog& catalog, Mesh& mesh,
                           const PublicKey& signing_key)
    : loop_(loop),
      files_(files),
      data_directory_(std::move(data_directory)),
      catalog_(catalog),
      mesh_(mesh),
      signing_key_(signing_key),
      timer_(loop, [this] { step(); }) {
  const auto is_ours = [](const std::string& file) { return file == "vaults.db" || file == "vaults.db.copy"; };
  if (std::ranges::any_of(files.list(data_directory_), is_ours)) load();
  mesh.handle(wire::Message::kVaults, [this](const Incoming& incoming) {
    if (catalog_.member(incoming.from)->is_directory()) fail("a directory knows of no vault.");
    merge(parse<wire::VaultRecords>(incoming.message.vaults(), "a list of vaults"));
    mesh_.reply_done(incoming);
  });
  mesh.session_changed.connect([this](MachineId peer) {
    if (records_.empty()) return;
    untold_.insert(peer);
    timer_.soon();
  });
  catalog.changed.connect([this](const RecordKey& key, MachineId) {
    if (key.kind == RecordKey::Kind::member && !records_.empty()) timer_.soon();
  });
}

// What is lost of it comes back from another machine, or with the recovery code.
RecordDatabase& VaultRecords::database() {
  if (database_) return *database_;
  database_.emplace(files_, data_directory_ + "/vaults.db",
                    Schema{2,
                           "CREATE TABLE vaults (id INTEGER PRIMARY KEY, record BLOB NOT NULL);"
                           "CREATE TABLE local (id INTEGER PRIMARY KEY, record BLOB NOT NULL);"},
                    Salvage::yes);
  if (database_->was_salvaged()) {
    log::warning("{} was damaged. If 'vmctl vault list' lacks a vault, run 'vmctl join --vault'.", database_->path());
    database_->finish_salvage();
  }
  return *database_;
}

void VaultRecords::load() {
  for (Query rows = database().query("SELECT id, record FROM vaults"); rows.next();)
    records_[static_cast<MachineId>(rows.number(0))] = decode(parse<wire::VaultRecord>(rows.bytes(1), "vaults.db"));
  for (Query rows = database().query("SELECT id, record FROM local"); rows.next();)
    locals_[static_cast<MachineId>(rows.number(0))] = decode(parse<wire::LocalVault>(rows.bytes(1), "vaults.db"));
  name_vaults();
  timer_.soon();
}

// Two machines that were apart may each have added a vault of one name.
void VaultRecords::name_vaults() {
  std::set<std::string> names;
  for (const auto& [id, record] : records_) {
    const bool is_taken = !record.removed && !names.insert(record.name).second;
    catalog_.name_vault(id, is_taken
                                ? fmt::format("{}-{:06x}", record.name.substr(0, kMaxNameLength - 7), number(id) >> 8)
                                : record.name);
  }
}

void VaultRecords::merge(const VaultRecord& record) {
  const auto known = records_.find(record.id);
  VaultRecord merged = known != records_.end() ? known->second : record;
  merged.merge_in(record);
  if (known != records_.end() && merged == known->second) return;
  if (known == records_.end() && records_.size() >= kMaxVaultRecords)
    fail("this fleet has had {} vaults, which is the limit", kMaxVaultRecords);
  // Or we might pass a new key to a machine that it is meant to shut out.
  for (const auto& [id, key] : merged.keys) {
    for (const MachineId machine : key.shut_out) catalog_.remove(machine);
  }
  database().transaction(Database::Commit::durable, [&] {
    database().execute("INSERT OR REPLACE INTO vaults VALUES (?, ?)", number(merged.id),
                       serialized<wire::VaultRecord>(merged));
  });
  records_[merged.id] = merged;
  name_vaults();
  for (const Member* machine : catalog_.machines()) untold_.insert(machine->id);
  timer_.soon();
  changed(merged.id);
}

void VaultRecords::merge(const wire::VaultRecords& records) {
  for (const wire::VaultRecord& record : records.vaults()) merge(decode(record));
}

void VaultRecords::add_to(wire::VaultRecords& out) const {
  for (const auto& [id, record] : records_) encode(record, out.add_vaults());
}

vault::KeyId VaultRecords::writing_key(MachineId vault) const {
  const std::set<MachineId> removed = catalog_.removed_machines();
  for (const auto& [id, key] : records_.at(vault).keys) {
    if (std::ranges::includes(key.shut_out, removed)) return id;
  }
  return vault::KeyId::none;
}

void VaultRecords::set_local(MachineId vault, const LocalVault& local, Database::Commit commit) {
  const Outcome error = attempt([&] {
    database().transaction(commit, [&] {
      database().execute("INSERT OR REPLACE INTO local VALUES (?, ?)", number(vault),
                         serialized<wire::LocalVault>(local));
    });
  });
  if (error && commit == Database::Commit::durable) throw Error(*error);
  locals_[vault] = local;
  if (commit == Database::Commit::durable && records_.contains(vault)) changed(vault);
}

void VaultRecords::step() {
  const Outcome error = attempt([&] {
    if (catalog_.member(catalog_.self()) == nullptr) return;
    if (!records_.empty()) catalog_.publish_self([&](Member& self) { self.signing_key = signing_key_; });
    for (auto [id, record] : std::map(records_)) {
      if (record.removed || writing_key(id) != vault::KeyId::none) continue;
      record.keys[vault::KeyId{loop_.random() | 1}] = {vault::new_secret(), catalog_.removed_machines()};
      merge(record);
    }
  });
  if (error) timer_.after(kVaultSaveRetry);
  for (const MachineId peer : std::set(untold_)) {
    if (telling_.contains(peer)) continue;
    untold_.erase(peer);
    if (const Member* member = catalog_.member(peer);
        member != nullptr && !member->is_directory() && mesh_.reachable(peer))
      tell(peer);
  }
}

// An agent of an older release refuses, and is asked again only when it next comes into reach.
void VaultRecords::tell(MachineId peer) {
  wire::VaultRecords records;
  add_to(records);
  wire::Message message;
  message.set_vaults(records.SerializeAsString());
  telling_.insert(peer);
  mesh_.request(peer, message, kTellTimeout, [this, peer](const Reply& reply) {
    telling_.erase(peer);
    if (reply.error && !reply.message.has_failure()) untold_.insert(peer);
    timer_.after(reply.error ? 1s : 0s);
  });
}

}  // namespace vmroam
