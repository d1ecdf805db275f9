// An entry is all that one machine knows of the fleet, as it leaves that in a vault. Safe on any thread.
//
// It is signed by its author, so a machine that has been removed, and still has old keys, can add nothing. A machine
// that joined by the recovery code is unknown to the others, and shows a voucher: that code's signature of its keys.
#pragma once

#include "agent/vault/objects.hpp"
#include "agent/vault/vault.pb.h"
#include "agent/vault_links/record.hpp"

namespace vmroam {

constexpr uint64_t kMaxEntryBytes = 32 * kMiB;

class OpenedEntry {
 public:
  // Reads the contents of an `entry` object, and throws if they are malformed. That says nothing of who wrote them.
  explicit OpenedEntry(std::string_view bytes);

  const wire::VaultEntry& contents() const { return contents_; }
  MachineId author() const { return MachineId{contents_.author()}; }
  const EntryNumbers& numbers() const { return numbers_; }
  bool is_signed_by(const PublicKey& key) const {
    return vault::is_signed_by(key, signed_.entry(), signed_.signature());
  }
  // Returns whether it is signed with the key that it gives for its author, and the recovery code vouches for that.
  bool is_vouched_for_by(const PublicKey& recovery_signing_key) const;
  // Returns the machines that it says have been removed.
  std::set<MachineId> removed() const;

 private:
  wire::SignedEntry signed_;
  wire::VaultEntry contents_;
  EntryNumbers numbers_;
};

// Returns the contents of an `entry` object.
std::string sign_entry(const wire::VaultEntry& entry, const vault::Signer& author);
// Returns the voucher of a machine that has a signing key.
std::string voucher_for(const Member& machine, const vault::RecoveryCode& code);

// Returns the entries of a vault that the code opens, and throws if there are none. It blocks.
std::vector<OpenedEntry> open_with_code(vault::Objects& objects, const vault::RecoveryCode& code);

}  // namespace vmroam
