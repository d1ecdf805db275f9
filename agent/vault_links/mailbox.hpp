// Passes the fleet's records through one vault: takes in the entries that are there, and composes this machine's own.
// It lives on the loop.
//
// Each entry is a whole state, and records merge in any order. So an entry that is late, repeated or withheld makes at
// worst an older state, and a machine needs only its newest entry there.
#pragma once

#include "agent/vault/objects.hpp"
#include "agent/vault_links/records.hpp"

namespace vmroam {

class OpenedEntry;

// What the mailboxes of all vaults share.
struct MailParts {
  Catalog& catalog;
  VaultRecords& records;
  const KeyPair keys;
  const vault::Signer signer;
  // These carry each VM's list of used blocks, as the bytes of a Usage.
  std::function<std::string(VmId)> usage_of = [](VmId) { return ""; };
  Signal<VmId, const std::string&> usage_heard{};

  // Merges the records of an entry that is known to be genuine.
  void merge(const OpenedEntry& entry);
};

class Mailbox {
 public:
  // What the vault lacks of our records: nothing, only details of our reports, or what another machine should know.
  enum class News { none, minor, major };

  struct Draft {
    std::string contents;
    std::vector<PublicKey> readers;
    std::vector<vault::ObjectName> replaces;
  };

  Mailbox(MailParts& parts, MachineId vault) : parts_(parts), vault_(vault) {}

  // Returns the listed entries that should be fetched.
  vault::Listing unread(const vault::Listing& log) const;
  // Takes in the entries that were fetched, as far as they prove genuine, and forgets those that are no longer listed.
  void take(const vault::Objects& objects, const vault::Listing& log, std::map<vault::ObjectName, Bytes> fetched);
  // Makes the entries that could not be taken in unread again.
  void retry_refused();

  // Returns whether the listed entries are older than some that this machine has read there.
  bool is_stale() const;
  // Returns why each listed entry that has not been taken in was not.
  std::map<vault::ObjectName, Error> refused() const;
  News news() const;
  // A `farewell` says that the vault has been removed.
  Draft compose(bool farewell = false);

 private:
  struct Listed {
    Bytes sealed;  // It is kept while it may yet prove genuine.
    Outcome refusal;
    MachineId author = MachineId::none;
    bool is_void = false;  // Its author has been removed.
    EntryNumbers numbers{};
    std::set<uint64_t> checksums{};  // These are of the records in it.
  };

  bool take_what_opens(const vault::Objects& objects);
  void accept(const OpenedEntry& entry, Listed& listed);

  MailParts& parts_;
  const MachineId vault_;
  std::map<vault::ObjectName, Listed> listed_;
  uint64_t last_number_ = 0;
};

}  // namespace vmroam
