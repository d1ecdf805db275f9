#include "agent/vault_links/record.hpp"

#include "agent/vault/vault.pb.h"
#include "common/text.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

constexpr int kMaxVaultKeys = 4096;
constexpr uint64_t kMaxVaultStamp = uint64_t{1} << 60;

template <class Message>
void encode_address(const StoreAddress& address, Message* out) {
  out->set_location(address.location);
  out->set_endpoint(address.endpoint);
  out->set_region(address.region);
  out->mutable_credentials()->set_access_key(address.credentials.access_key);
  out->mutable_credentials()->set_secret_key(address.credentials.secret_key);
}

template <class Message>
StoreAddress decode_address(const Message& in) {
  return {in.location(), in.endpoint(), in.region(), {in.credentials().access_key(), in.credentials().secret_key()}};
}

}  // namespace

void VaultRecord::merge_in(const VaultRecord& other) {
  if (std::tie(other.revivals, other.removed) > std::tie(revivals, removed))
    std::tie(revivals, removed) = std::tie(other.revivals, other.removed);
  if (std::tie(other.credentials_stamp, other.address.credentials) > std::tie(credentials_stamp, address.credentials))
    std::tie(credentials_stamp, address.credentials) = std::tie(other.credentials_stamp, other.address.credentials);
  settings = std::max(settings, other.settings);
  keys.insert(other.keys.begin(), other.keys.end());
}

StoreAddress address_of(const VaultRecord& record, const LocalVault& local) {
  StoreAddress address = local.address.location.empty() ? record.address : local.address;
  if (local.address.credentials == Credentials() || local.credentials_stamp < record.credentials_stamp)
    address.credentials = record.address.credentials;
  return address;
}

void encode(const VaultRecord& value, wire::VaultRecord* out) {
  out->set_id(number(value.id));
  out->set_name(value.name);
  out->set_removed(value.removed);
  out->set_revivals(value.revivals);
  encode_address(value.address, out);
  out->set_credentials_stamp(value.credentials_stamp);
  out->set_settings_stamp(value.settings.stamp);
  out->mutable_keep()->Add(value.settings.keep.counts.begin(), value.settings.keep.counts.end());
  out->set_parking(value.settings.parking);
  out->set_recovery_key(std::string(text_of(value.recovery_key)));
  out->set_recovery_signing_key(std::string(text_of(value.recovery_signing_key)));
  for (const auto& [id, key] : value.keys) {
    wire::VaultRecord::Key& added = *out->add_keys();
    added.set_id(number(id));
    added.set_secret(std::string(text_of(key.secret)));
    for (const MachineId machine : key.shut_out) added.add_shut_out(number(machine));
  }
}

VaultRecord decode(const wire::VaultRecord& in) {
  VaultRecord record{MachineId{in.id()},
                     in.name(),
                     in.removed(),
                     decode_address(in),
                     in.credentials_stamp(),
                     {in.settings_stamp(), {}, in.parking()},
                     decode_key(in.recovery_key()),
                     decode_key(in.recovery_signing_key()),
                     {},
                     in.revivals()};
  auto& counts = record.settings.keep.counts;
  if (in.id() == 0 || !is_valid_name(in.name()) || in.keep_size() != std::ssize(counts) ||
      in.keys_size() > kMaxVaultKeys || std::max(in.credentials_stamp(), in.settings_stamp()) >= kMaxVaultStamp)
    fail("received a malformed record of a vault");
  std::ranges::transform(in.keep(), counts.begin(), [](uint32_t count) { return std::min(count, kMaxKeepCount); });
  for (const wire::VaultRecord::Key& stored : in.keys()) {
    vault::Key& key = record.keys[vault::KeyId{stored.id()}] = {decode_key(stored.secret()), {}};
    for (const uint32_t machine : stored.shut_out()) key.shut_out.insert(MachineId{machine});
  }
  return record;
}

void encode(const LocalVault& value, wire::LocalVault* out) {
  encode_address(value.address, out);
  out->set_credentials_stamp(value.credentials_stamp);
  out->set_limit_bytes_per_second(value.limit_bytes_per_second);
  out->set_voucher(value.voucher);
  for (const auto& [author, highest] : value.numbers) {
    wire::EntryNumber& added = *out->add_numbers();
    added.set_author(number(author));
    added.set_number(highest);
  }
  for (const HeldPoint& point : value.held) {
    if (!point.is_whole) continue;
    wire::LocalVault::Held& added = *out->add_held();
    added.set_vm(number(point.vm));
    added.set_vm_name(point.vm_name);
    encode(point.mark, added.mutable_mark());
    added.set_is_backup(point.is_backup);
    added.set_is_safe(point.is_safe);
  }
  out->set_heard_ms(value.heard.time_since_epoch().count());
  out->set_size_bytes(value.size_bytes);
}

LocalVault decode(const wire::LocalVault& in) {
  LocalVault local{
      decode_address(in),         in.credentials_stamp(), in.limit_bytes_per_second(), in.voucher(), {}, {},
      decode_time(in.heard_ms()), in.size_bytes()};
  for (const wire::EntryNumber& each : in.numbers()) local.numbers[MachineId{each.author()}] = each.number();
  for (const wire::LocalVault::Held& each : in.held())
    local.held.push_back(
        {VmId{each.vm()}, each.vm_name(), decode(each.mark()), each.is_backup(), each.is_safe(), true});
  return local;
}

}  // namespace vmroam
