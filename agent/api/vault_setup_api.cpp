#include "agent/api/vault_setup_api.hpp"

#include "agent/api/fleet_api.hpp"
#include "agent/core.hpp"
#include "agent/vault_links/entries.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

// The first look at a large vault reads all its indexes.
constexpr Duration kFirstLookTimeout = 10min;

void require_room_for_vault(const Core& core, const std::string& name) {
  require_valid_name("a vault", name);
  if (std::ranges::count(core.vaults.all(), name, &VaultLink::name) != 0)
    fail("there is a vault named {0} already. Choose another name, or run 'vmctl vault remove {0}'.", name);
  if (std::ranges::count(core.catalog.machines(), name, &Member::name) != 0)
    fail("there is a machine named {}. Choose another name for the vault.", name);
  if (core.vaults.all().size() >= kMaxVaults)
    fail("the fleet has {} vaults, which is the limit. Remove one first.", kMaxVaults);
}

void try_store(ObjectStore& store, uint64_t random) {
  const std::string file = fmt::format("trial-{:016x}", random);
  const ByteView text = bytes_of("vmroam is trying this store.\n");
  store.put("log/" + file, text, 0);
  const std::optional<Bytes> part = store.get("log/" + file, 1, 2);
  store.remove("log/" + file);
  if (!part || text_of(*part) != text_of(text.subspan(1, 2)))
    fail("the store does not give back what it was just given, so it cannot hold a vault. Choose another.");
}

// Returns the record of a vault from its own entries, and throws if they are not for this machine to take in.
VaultRecord admitted_record(const Catalog& catalog, const std::vector<OpenedEntry>& entries, MachineId id) {
  // Any other way into a fleet leaves the record of a directory.
  const bool is_new = catalog.keys().size() == 1;
  std::optional<VaultRecord> record;
  std::map<MachineId, Member> members;
  for (const OpenedEntry& entry : entries) {
    for (const wire::VaultRecord& stored : entry.contents().vaults().vaults()) {
      if (MachineId{stored.id()} == id) record ? record->merge_in(decode(stored)) : void(record = decode(stored));
    }
    for (const wire::Member& stored : entry.contents().records().members()) {
      if (Member& member = members[MachineId{stored.id()}]; !member.removed) member = decode(stored);
    }
  }
  if (!record) fail("the vault's records are malformed. Switch on a machine that uses it, which writes them again.");
  const std::string name = catalog.name_of(catalog.self());
  const auto is_known = [&](const auto& entry) {
    return catalog.member(entry.first) != nullptr && catalog.member(entry.first)->key == entry.second.key;
  };
  const auto is_namesake = [&](const auto& entry) {
    return !entry.second.removed && entry.first != catalog.self() && entry.second.name == name;
  };
  if (!is_new && std::ranges::none_of(members, is_known))
    fail("that is a vault of another fleet. To join that one, run 'vmctl down', and move this machine's data away.");
  if (members.contains(catalog.self()) && members.at(catalog.self()).removed)
    fail("this machine has been removed from the fleet. Run 'vmctl down', move its data away, and join as a new one.");
  if (is_new && (std::ranges::any_of(members, is_namesake) || record->name == name))
    fail(Failure::usage, "the fleet has a machine or a vault named {} already. Choose another name with --name.", name);
  return *record;
}

}  // namespace

std::shared_ptr<ObjectStore> VaultSetupApi::open(const StoreAddress& address) const {
  return core_.vaults.parts().host->open(address);
}

void VaultSetupApi::settle(MachineId vault, Reporter& reporter) const {
  const Instant began = loop_.now();
  VaultLink& link = *loop_.call([&] { return core_.vaults.find(vault); });
  loop_.call([&] { link.refresh(); });
  wait(reporter, kFirstLookTimeout, [&] { return !link.is_looking_since(began); });
  wait(reporter, kReachTimeout, [&] { return core_.vaults.records().is_spread() && !core_.vaults.have_news(); });
  sibling<FleetApi>().spread_changes(reporter);
}

MachineId VaultSetupApi::add(const std::string& name, const StoreAddress& address, bool parking,
                             const vault::RecoveryCode& code, Reporter& reporter) const {
  loop_.call([&] { require_room_for_vault(core_, name); });
  const std::shared_ptr<ObjectStore> store = open(address);
  store->make_folder("log");
  if (!vault::vaults_in(*store).empty()) {
    fail(
        "{} holds a vault already. Choose an empty place. To use that vault, run 'vmctl join --vault' with its "
        "recovery code.",
        address.location);
  }
  try_store(*store, loop_.random());
  reporter.require_wanted();

  VaultRecord record{static_cast<MachineId>(loop_.random() % UINT32_MAX + 1),
                     name,
                     false,
                     address,
                     0,
                     {0, {}, parking},
                     code.keys().public_key,
                     vault::Signer(code.keys().secret).public_key(),
                     {}};
  vault::Requests requests;
  vault::Objects objects(store, address.location, record.id, loop_, requests, {});
  const Outcome error = attempt([&] {
    objects.found();
    if (vault::vaults_in(*store).size() > 1)
      fail("another vault is being made there at this moment. Choose another place.");
    loop_.call([&] {
      require_room_for_vault(core_, name);
      record.keys[vault::KeyId{loop_.random() | 1}] = {vault::new_secret(), core_.catalog.removed_machines()};
      core_.vaults.records().merge(record);
    });
  });
  if (error) {
    attempt([&] { objects.remove({vault::Kind::vault, vault::ObjectId{number(record.id)}}); });
    throw Error(*error);
  }
  // A vault whose code has not reached the user would look like a backup, and be none.
  const Outcome unheard = attempt([&] {
    settle(record.id, reporter);
    reporter.require_wanted();
  });
  if (!unheard) return record.id;
  record.removed = true;
  loop_.call([&] { core_.vaults.records().merge(record); });
  attempt([&] {
    for (const vault::Listing& listing : {objects.list_packs(), objects.list_log()}) {
      for (const auto& [object, size_bytes] : listing) objects.remove(object);
    }
  });
  throw Error(*unheard);
}

MachineId VaultSetupApi::join(const StoreAddress& address, const vault::RecoveryCode& code, Reporter& reporter) const {
  const std::shared_ptr<ObjectStore> store = open(address);
  const std::vector<MachineId> ids = vault::vaults_in(*store);
  if (ids.empty())
    fail("{} holds no vault. Give the place that 'vmctl vault add' was given, and mount it if it is a disk.",
         address.location);
  vault::Requests requests;
  vault::Objects objects(store, address.location, ids.front(), loop_, requests, {});
  const std::vector<OpenedEntry> entries = open_with_code(objects, code);
  bool was_removed = false;
  loop_.call([&] {
    Catalog& catalog = core_.catalog;
    MailParts& mail = core_.vaults.parts().mail;
    VaultRecord record = admitted_record(catalog, entries, ids.front());
    if (const VaultLink* known = core_.vaults.find(record.id)) record.merge_in(known->record());
    was_removed = std::exchange(record.removed, false);
    record.revivals += was_removed ? 1 : 0;
    catalog.publish_self([&](Member& self) { self.signing_key = mail.signer.public_key(); });
    LocalVault local = mail.records.local(record.id);
    local.address = address;
    local.credentials_stamp = record.credentials_stamp;
    local.voucher = voucher_for(*catalog.member(catalog.self()), code);
    mail.records.set_local(record.id, local, Database::Commit::durable);
    for (const OpenedEntry& entry : entries) mail.merge(entry);
    mail.records.merge(record);
  });
  if (was_removed) reporter.notice("this vault had been removed from its fleet, and is in use again.");
  settle(ids.front(), reporter);
  return ids.front();
}

void VaultSetupApi::change(MachineId vault, const Change& change, Reporter& reporter) const {
  const VaultLink& link = *loop_.call([&] { return core_.vaults.find(vault); });
  StoreAddress address = loop_.call([&] { return link.address(); });
  if (change.path && !address.is_folder()) fail(Failure::usage, "--path is for a vault in a folder.");
  if (change.credentials && address.is_folder()) fail(Failure::usage, "--credentials is for a vault in a bucket.");
  address.location = change.path.value_or(address.location);
  address.credentials = change.credentials.value_or(address.credentials);
  if (change.path || change.credentials) {
    vault::Requests requests;
    const Outcome error =
        attempt([&] { vault::Objects(open(address), address.location, vault, loop_, requests, {}).list_log(); });
    if (error) throw loop_.call([&] { return link.named(*error); });
  }
  loop_.call([&] {
    VaultRecord record = link.record();
    if (change.keep || change.parking) {
      record.settings = {core_.catalog.stamp_after(record.settings.stamp), change.keep.value_or(record.settings.keep),
                         change.parking.value_or(record.settings.parking)};
    }
    if (change.credentials) {
      record.address.credentials = *change.credentials;
      record.credentials_stamp = core_.catalog.stamp_after(record.credentials_stamp);
    }
    core_.vaults.records().merge(record);
    LocalVault local = link.local();
    if (change.path) local.address = address;
    local.limit_bytes_per_second = change.limit_bytes_per_second.value_or(local.limit_bytes_per_second);
    core_.vaults.records().set_local(vault, local, Database::Commit::durable);
  });
  settle(vault, reporter);
}

// A machine that hears only through this vault must learn that it is gone, so the last entry says so.
void VaultSetupApi::remove(MachineId vault, Reporter& reporter) const {
  VaultLink& link = *loop_.call([&] { return core_.vaults.find(vault); });
  const Outcome unheard = attempt([&] {
    const auto session = loop_.call([&] { return link.session(); });
    const Mailbox::Draft draft = loop_.call([&] { return link.compose_farewell(); });
    session->objects().write(vault::Kind::entry, draft.contents, draft.readers);
  });
  if (unheard)
    reporter.notice("the vault could not be told. The other machines stop using it once they meet this one.");
  loop_.call([&] {
    VaultRecord record = link.record();
    record.removed = true;
    core_.vaults.records().merge(record);
  });
  settle(vault, reporter);
}

}  // namespace vmroam
