// This machine's link to one vault: it polls that, keeps its records current there, and lends threads to longer work.
// It lives on the loop, for as long as the agent does.
#pragma once

#include "agent/links/links.hpp"
#include "agent/vault/early_pages.hpp"
#include "agent/vault_links/host.hpp"
#include "agent/vault_links/mailbox.hpp"

namespace vmroam {

// What the links to all vaults share.
struct VaultParts {
  SharedLoop& loop;
  FileSystem& files;
  VaultHost* host;  // It may be null where there will never be a vault.
  std::string data_directory;
  const Links& links;
  MailParts mail;
};

class VaultLink {
 public:
  using Work = std::function<void(vault::Session&)>;
  using Done = std::function<void(const Outcome&)>;

  VaultLink(VaultParts& parts, MachineId id);

  MachineId id() const { return id_; }
  std::string name() const { return parts_.mail.catalog.name_of(id_); }
  const VaultRecord& record() const { return parts_.mail.records.all().at(id_); }
  const LocalVault& local() const { return parts_.mail.records.local(id_); }
  const StoreAddress& address() const { return address_; }
  // Applies the record and the local settings. Call it first, and whenever they have changed.
  void follow_record();
  void follow_catalog(const RecordKey& key);

  // Returns whether the last look has succeeded, and no request has found the store absent since.
  bool is_in_reach() const { return is_in_reach_; }
  bool is_metered() const { return !address_.is_folder() && parts_.links.machine_state().metered; }
  Duration round_trip() const { return round_trip_; }
  // Returns why it is out of reach, or else why the last write has failed, or nothing.
  Outcome trouble() const { return is_in_reach_ ? write_trouble_ : look_trouble_; }
  // Returns when that trouble was last met.
  Instant troubled_at() const { return troubled_at_; }
  // Returns sentences about what is amiss in the vault, though it works.
  std::vector<std::string> warnings() const;
  const vault::Requests& requests() const { return requests_; }
  // Returns the last survey, which is null before the first.
  const vault::SurveyPtr& survey() const { return survey_; }
  const Mailbox& mailbox() const { return mailbox_; }
  // Returns the point that holds this checkpoint as far as is known, also while the vault is out of reach, or null.
  const HeldPoint* held(VmId vm, const CheckpointId& id) const;
  // Returns whether that machine has ever left an entry.
  bool is_used_by(MachineId machine) const { return local().numbers.contains(machine); }

  // Has the vault looked at now, and its records told without waiting out an earlier failure.
  void refresh(vault::Depth depth = vault::Depth::usual);
  // Returns whether a look that refresh() asked for at `since` has yet to end.
  bool is_looking_since(Instant since) const { return !record().removed && last_ended_look_ < since; }
  // Returns whether a small request has had no answer for seconds. What can do without the vault then stops waiting.
  bool is_silent() const;
  bool has_looked() const { return last_ended_look_ != Instant(); }
  bool has_answered_since(Instant since) const { return is_in_reach_ && last_good_look_ >= since; }
  // Returns whether the vault lacks records of ours that another machine should know.
  bool has_news();
  // Returns the entry that tells the other machines that the vault has been removed.
  Mailbox::Draft compose_farewell() { return mailbox_.compose(true); }
  // Sends even the least of our news soon.
  void tell_all();
  // Returns an error of the store's with this vault's name where it says NAME.
  Error named(const Error& error) const;
  // Notes how a write has gone, or that a read has failed.
  void note_write(const Outcome& error);
  void note_read_failure(const Error& error);

  // Says whether somebody waits for the uploads, which otherwise make way for other traffic.
  void set_hurried(bool is_hurried) {
    if (objects_) objects_->set_yielding(!is_hurried);
  }

  // Returns what this machine has sent there of a guest's memory, which it forgets once another machine has the VM.
  std::shared_ptr<vault::EarlyPages> early_pages(VmId vm);

  // Runs `work` on a thread of its own, and then `done` on the loop.
  void run(Work work, Done done);
  // Returns a session for a thread that the caller has. Throws if the vault cannot be used.
  std::unique_ptr<vault::Session> session();

  // Fires when its reach or its contents have changed.
  Signal<> changed;
  // Fires when a look or a write of our records has ended.
  Signal<> settled;

 private:
  class LinkSession;
  using ObjectsPtr = std::shared_ptr<vault::Objects>;

  // These two block.
  vault::SurveyPtr look(const ObjectsPtr& objects, vault::Depth depth);
  void look_in_turn(const ObjectsPtr& objects, vault::SurveyPtr& survey, vault::Depth depth);

  void end_look(Instant began, const vault::SurveyPtr& survey, const Outcome& error);
  void note_contents();
  void lose_reach(const Error& error);
  vault::Needs needs() const;
  Mailbox::News news();
  void step();
  void tell();

  VaultParts& parts_;
  const MachineId id_;
  Mailbox mailbox_;
  vault::Requests requests_;
  StoreAddress address_;
  ObjectsPtr objects_;  // It is null if the address is malformed, or the vault has been removed.
  vault::SurveyPtr survey_;
  std::map<VmId, std::shared_ptr<vault::EarlyPages>> early_pages_;

  bool is_in_reach_ = false;
  Outcome look_trouble_, write_trouble_;
  Instant troubled_at_;
  Duration round_trip_ = 1s;

  bool is_looking_ = false;  // One thread at a time has this turn.
  bool is_polling_ = false;
  vault::Depth wanted_depth_ = vault::Depth::usual;
  Instant look_wanted_at_;
  Instant listing_since_ = kNever;
  Instant last_ended_look_, last_good_look_;  // They say when those began.
  Instant next_poll_;
  Duration look_retry_{};

  std::optional<Mailbox::News> news_;  // It is worked out when it is asked for.
  bool is_telling_ = false;
  Instant telling_since_;
  Instant next_major_, next_minor_;
  Duration tell_retry_{};
  Instant went_back_at_ = kNever;
  Timer timer_;
};

}  // namespace vmroam
