#include "agent/vault_links/link.hpp"

#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr Duration kPollGap = 1min;
constexpr Duration kFirstVaultRetry = 2s;
// It costs nothing to see whether a disk has been plugged in.
constexpr Duration kLongestFolderRetry = 5s;
constexpr Duration kLongestTellRetry = 10min;
// Changes come in bursts.
constexpr Duration kNewsDelay = 200ms;
constexpr Duration kMajorNewsGap = 1s;
constexpr Duration kMinorNewsGap = 10min;
constexpr Duration kSilentAfter = 5s;
constexpr int kLooksForOwnWrite = 6;
constexpr Duration kOwnWriteGap = 1s;
// So that a peer on the LAN always counts as nearer.
constexpr Duration kLeastVaultRoundTrip = 20ms;
constexpr Duration kRollbackMemory = 24h;

}  // namespace

class VaultLink::LinkSession final : public vault::Session {
 public:
  explicit LinkSession(VaultLink& link)
      : link_(link), loop_(link.parts_.loop), objects_(link.objects_), reference_secret_(link.record().recovery_key) {}

  vault::Objects& objects() override { return *objects_; }
  const vault::PackLimits& limits() const override { return link_.parts_.host->limits; }
  vault::SurveyPtr survey() override {
    const vault::SurveyPtr last = loop_.call([&] { return link_.survey_; });
    return last ? last : link_.look(objects_, vault::Depth::usual);
  }
  vault::SurveyPtr look(std::optional<vault::ObjectName> written, vault::Depth depth) override {
    for (int looks = 1;; ++looks) {
      vault::SurveyPtr survey = link_.look(objects_, depth);
      if (!written || survey->log.contains(*written)) return survey;
      if (looks == kLooksForOwnWrite) fail("the store does not list what it has just been given. Try again later.");
      pause(kOwnWriteGap);
    }
  }
  vault::Needs needs() override {
    return loop_.call([&] { return link_.needs(); });
  }
  void require_fresh() override {
    if (loop_.call([&] { return link_.mailbox_.is_stale(); }))
      fail("the store shows an older state than it has shown before. Try again in a minute.");
  }
  void require_all_entries() override {
    for (const auto& [name, error] : loop_.call([&] { return link_.mailbox_.refused(); }))
      fail("no garbage is collected, since {}. Run: vmctl vault check NAME", error.what());
  }
  void pause(Duration span) override {
    loop_.wait_until([] { return false; }, loop_.now() + span);
  }
  Task begin_put(const vault::ObjectName& name, Bytes sealed) override {
    const auto outcome = std::make_shared<std::optional<Outcome>>();
    const auto put = [objects = objects_, name, bytes = std::make_shared<const Bytes>(std::move(sealed))](
                         vault::Session&) { objects->put(name, *bytes); };
    loop_.call([&] { link_.run(put, [outcome](const Outcome& error) { outcome->emplace(error); }); });
    return [&loop = loop_, outcome] {
      loop.wait_until([&] { return outcome->has_value(); }, kNever);
      if (**outcome) throw Error(***outcome);
    };
  }
  const PublicKey& reference_secret() const override { return reference_secret_; }

 private:
  VaultLink& link_;
  SharedLoop& loop_;
  const ObjectsPtr objects_;
  const PublicKey reference_secret_;
};

VaultLink::VaultLink(VaultParts& parts, MachineId id)
    : parts_(parts), id_(id), mailbox_(parts.mail, id), timer_(parts.loop, [this] { step(); }) {}

void VaultLink::follow_catalog(const RecordKey& key) {
  const Catalog& catalog = parts_.mail.catalog;
  if (key.kind == RecordKey::Kind::member) follow_record();
  if (key.kind == RecordKey::Kind::vm) {
    const VmRecord* vm = catalog.vm(key.vm);
    if (vm == nullptr || (vm->term.primary != catalog.self() && vm->term.primary != id_)) early_pages_.erase(key.vm);
  }
  if (key.kind == RecordKey::Kind::report && key.machine != catalog.self()) return;
  news_.reset();
  timer_.after(key.kind == RecordKey::Kind::report ? kMajorNewsGap : kNewsDelay);
}

std::shared_ptr<vault::EarlyPages> VaultLink::early_pages(VmId vm) {
  std::shared_ptr<vault::EarlyPages>& pages = early_pages_[vm];
  if (!pages) pages = std::make_shared<vault::EarlyPages>();
  return pages;
}

void VaultLink::follow_record() {
  news_.reset();
  timer_.after(kNewsDelay);
  const std::string cache_folder = fmt::format("{}/vaults/{:08x}", parts_.data_directory, number(id_));
  if (const StoreAddress address = record().removed ? StoreAddress() : address_of(record(), local());
      std::exchange(address_, address) != address) {
    if (objects_) objects_->cancel();
    if (objects_ && record().removed) objects_->keep_copies_of({});
    objects_.reset();
    survey_.reset();
    is_in_reach_ = false;
    write_trouble_.reset();
    look_trouble_ = attempt([&] {
      if (record().removed) fail("it has been removed.");
      objects_ = std::make_shared<vault::Objects>(parts_.host->open(address), address.location, id_, parts_.loop,
                                                  requests_, vault::Objects::Cache{&parts_.files, cache_folder});
    });
    refresh();
    changed();
  }
  if (!objects_) return;
  objects_->set_keys(record().keys, parts_.mail.records.writing_key(id_));
  objects_->set_limit(local().limit_bytes_per_second);
}

std::vector<std::string> VaultLink::warnings() const {
  std::vector<std::string> sentences;
  std::map<vault::ObjectName, Error> unreadable = mailbox_.refused();
  if (survey_) unreadable.insert(survey_->unreadable.begin(), survey_->unreadable.end());
  std::erase_if(unreadable, [](const auto& entry) { return entry.first.kind == vault::Kind::pack; });
  const auto lacks_key = [](const auto& entry) { return entry.second.system_error() == vault::kUnknownKey; };
  if (std::ranges::any_of(unreadable, lacks_key))
    return {"some of it is under a key that this machine lacks. This machine may have been removed from the fleet."};
  if (went_back_at_ != kNever && parts_.loop.now() - went_back_at_ < kRollbackMemory) {
    sentences.emplace_back(
        "it has shown an older state than before, so its store was rolled back or is slow to list. What it lacks is "
        "being sent again.");
  }
  if (!unreadable.empty()) sentences.push_back(fmt::format("{}.", unreadable.begin()->second.what()));
  if (std::ranges::any_of(local().held, [](const HeldPoint& point) { return !point.damaged.empty(); }))
    sentences.emplace_back("some of its blocks are damaged.");
  return sentences;
}

const HeldPoint* VaultLink::held(VmId vm, const CheckpointId& id) const {
  const auto found =
      std::ranges::find_if(local().held, [&](const HeldPoint& point) { return point.vm == vm && point.mark.id == id; });
  return found == local().held.end() ? nullptr : &*found;
}

void VaultLink::refresh(vault::Depth depth) {
  wanted_depth_ = std::max(wanted_depth_, depth);
  look_wanted_at_ = parts_.loop.now();
  next_major_ = std::min(next_major_, look_wanted_at_);
  timer_.soon();
}

bool VaultLink::is_silent() const {
  return std::min(listing_since_, is_telling_ ? telling_since_ : kNever) < parts_.loop.now() - kSilentAfter;
}

Mailbox::News VaultLink::news() {
  if (!news_) news_ = mailbox_.news();
  return *news_;
}

bool VaultLink::has_news() { return !record().removed && (is_telling_ || news() == Mailbox::News::major); }

void VaultLink::tell_all() {
  next_minor_ = {};
  if (!write_trouble_) next_major_ = {};
  timer_.soon();
}

Error VaultLink::named(const Error& error) const {
  std::string text = error.what();
  for (size_t at = 0; (at = text.find(" NAME", at)) != std::string::npos; at += 1 + name().size())
    text.replace(at + 1, 4, name());
  return {error.failure(), text, error.system_error()};
}

void VaultLink::note_write(const Outcome& error) {
  if (error && error->failure() == Failure::unreachable) return lose_reach(*error);
  if (error && !write_trouble_) log::warning("cannot write to the vault {}: {}", name(), error->what());
  write_trouble_ = error;
  if (error) troubled_at_ = parts_.loop.now();
}

void VaultLink::note_read_failure(const Error& error) {
  if (is_in_reach_) lose_reach(named(error));
}

void VaultLink::lose_reach(const Error& error) {
  if (record().removed) return;
  if (!look_trouble_) log::info("the vault {} is out of reach: {}", name(), error.what());
  look_trouble_ = error;
  troubled_at_ = parts_.loop.now();
  look_retry_ = std::clamp(2 * look_retry_, kFirstVaultRetry, address_.is_folder() ? kLongestFolderRetry : kPollGap);
  next_poll_ = troubled_at_ + look_retry_;
  timer_.soon();
  if (std::exchange(is_in_reach_, false)) changed();
}

std::unique_ptr<vault::Session> VaultLink::session() {
  if (!objects_) throw look_trouble_.value_or(Error(Failure::failed, "it has been removed."));
  return std::make_unique<LinkSession>(*this);
}

void VaultLink::run(Work work, Done done) {
  std::shared_ptr<vault::Session> own;
  if (const Outcome error = attempt([&] { own = session(); })) return parts_.loop.post([done, error] { done(error); });
  parts_.host->spawn(parts_.loop, [this, own, work = std::move(work), done = std::move(done)]() mutable {
    const Outcome error = attempt([&] { work(*own); });
    work = nullptr;
    parts_.loop.post([this, error, done = std::move(done)] { done(error ? Outcome(named(*error)) : std::nullopt); });
  });
}

vault::SurveyPtr VaultLink::look(const ObjectsPtr& objects, vault::Depth depth) {
  SharedLoop& loop = parts_.loop;
  vault::SurveyPtr survey;
  Instant began;
  const auto take_turn = [&] {
    if (objects != objects_) fail("the vault has just been changed or removed. Try again.");
    if (std::exchange(is_looking_, true)) return false;
    began = loop.now();
    survey = survey_;
    depth = std::max(depth, std::exchange(wanted_depth_, vault::Depth::usual));
    listing_since_ = began;
    if (depth == vault::Depth::thorough) mailbox_.retry_refused();
    return true;
  };
  loop.wait_until(take_turn, kNever);
  const Outcome error = attempt([&] { look_in_turn(objects, survey, depth); });
  loop.call([&] {
    is_looking_ = false;
    timer_.soon();
    listing_since_ = kNever;
    if (error) wanted_depth_ = std::max(wanted_depth_, depth);
    if (objects == objects_) end_look(began, survey, error);
  });
  if (error) throw Error(*error);
  return survey;
}

// The records come first: they have the keys of the rest, and a map must not arrive ahead of its VM's snapshots.
void VaultLink::look_in_turn(const ObjectsPtr& objects, vault::SurveyPtr& survey, vault::Depth depth) {
  SharedLoop& loop = parts_.loop;
  const Instant asked = loop.now();
  const vault::Listing log = objects->list_log();
  const Duration round_trip = loop.now() - asked;
  std::map<vault::ObjectName, Bytes> fetched;
  for (const auto& [name, size_bytes] : loop.call([&] { return listing_since_ = kNever, mailbox_.unread(log); })) {
    if (std::optional<Bytes> sealed = objects->get(name, 0, size_bytes)) fetched[name] = std::move(*sealed);
  }
  loop.call([&] {
    if (objects != objects_) fail("the vault has just been changed or removed. Try again.");
    round_trip_ = std::clamp(round_trip, kLeastVaultRoundTrip, round_trip_);
    news_.reset();
    mailbox_.take(*objects, log, std::move(fetched));
    if (!mailbox_.is_stale()) return;
    if (went_back_at_ == kNever) log::warning("the vault {} shows an older state than before", name());
    went_back_at_ = loop.now();
    if (!survey || survey->log != log) depth = vault::Depth::thorough;
  });
  survey = vault::resurvey(*objects, survey, log, depth);
  for (const auto& [name, error] : survey->unreadable) {
    if (error.system_error() == vault::kNewerFormat) throw Error(error);
  }
}

void VaultLink::end_look(Instant began, const vault::SurveyPtr& survey, const Outcome& error) {
  last_ended_look_ = began;
  if (error) {
    lose_reach(named(*error));
    return settled();
  }
  last_good_look_ = began;
  next_poll_ = began + kPollGap;
  look_retry_ = {};
  look_trouble_.reset();
  parts_.mail.records.note_heard(id_);
  const bool is_new = std::exchange(survey_, survey) != survey;
  if (is_new) note_contents();
  if (!std::exchange(is_in_reach_, true) || is_new) changed();
  settled();
}

void VaultLink::note_contents() {
  std::vector<const vault::SurveyedPoint*> points = survey_->best_points();
  std::vector<const vault::SurveyedPoint*> whole = points;
  std::erase_if(whole, [](const vault::SurveyedPoint* point) { return !point->is_whole(); });
  const std::set<vault::PointKey> tips = vault::tips_among(whole);
  LocalVault next = local();
  next.size_bytes = survey_->size_bytes;
  next.held.clear();
  for (const vault::SurveyedPoint* point : points) {
    const bool is_backup = tips.contains(point->key()) || (point->is_lasting && point->is_safe);
    next.held.push_back({point->vm, point->vm_name, point->mark(), is_backup, point->is_safe, point->is_whole(),
                         point->have, point->damaged});
  }
  if (next != local()) parts_.mail.records.set_local(id_, next, Database::Commit::lazy);
}

vault::Needs VaultLink::needs() const {
  const Catalog& catalog = parts_.mail.catalog;
  vault::Needs needs{record().settings.keep, {}, {}, {}, {}};
  for (const RecordKey& key : catalog.keys()) {
    if (key.kind == RecordKey::Kind::vm && catalog.was_deleted(key.vm)) needs.deleted.insert(key.vm);
  }
  for (const VmRecord* vm : catalog.vms()) {
    needs.terms[vm->id] = vm->term;
    if (vm->term.primary == id_) needs.named.insert({vm->id, vm->term.base});
    for (const auto& [id, label] : vm->labels) {
      if (!label.deleted) needs.named.insert({vm->id, label.mark.id});
      if (label.deleted && label.is_branch && !label.absorbed) needs.given_up.emplace_back(vm->id, label.mark.id);
    }
    for (const Report* report : catalog.reports(vm->id)) {
      for (const CheckpointId& view : report->views) needs.named.insert({vm->id, view});
    }
  }
  for (const auto& [vm, pages] : early_pages_) {
    const Report* report = catalog.report(vm, catalog.self());
    if (report == nullptr || report->activity == Activity::stopped) continue;
    for (const auto& early : pages->packs()) needs.early.insert(early->pack->id);
  }
  return needs;
}

void VaultLink::step() {
  const Instant now = parts_.loop.now();
  if (!objects_) {
    last_ended_look_ = now;
    return settled();
  }
  // The end of a look that is under way brings us back here.
  const bool is_free = !is_polling_ && !is_looking_;
  if (is_free && (look_wanted_at_ > last_ended_look_ || now >= next_poll_)) {
    is_polling_ = true;
    run([](vault::Session& session) { session.look(); },
        [this](const Outcome&) {
          is_polling_ = false;
          timer_.soon();
        });
  } else if (is_free) {
    timer_.at(next_poll_);
  }
  if (!is_in_reach_ || is_telling_ || news() == Mailbox::News::none) return;
  const Instant due = news() == Mailbox::News::major ? next_major_ : std::max(next_major_, next_minor_);
  now >= due ? tell() : timer_.at(due);
}

void VaultLink::tell() {
  // Or the others would refuse the entry.
  if (!parts_.mail.catalog.member(parts_.mail.catalog.self())->signing_key ||
      parts_.mail.records.writing_key(id_) == vault::KeyId::none)
    return timer_.after(kMajorNewsGap);
  is_telling_ = true;
  telling_since_ = parts_.loop.now();
  const auto write = [draft = mailbox_.compose()](vault::Session& session) {
    vault::Objects& objects = session.objects();
    session.look(objects.write(vault::Kind::entry, draft.contents, draft.readers));
    attempt([&] {
      for (const vault::ObjectName& name : draft.replaces) objects.remove(name);
    });
  };
  run(write, [this](const Outcome& error) {
    is_telling_ = false;
    if (error || tell_retry_ != 0s) note_write(error);
    tell_retry_ = error ? std::clamp(2 * tell_retry_, kFirstVaultRetry, kLongestTellRetry) : 0s;
    next_major_ = parts_.loop.now() + (error ? tell_retry_ : kMajorNewsGap);
    next_minor_ = parts_.loop.now() + kMinorNewsGap;
    timer_.soon();
    settled();
  });
}

}  // namespace vmroam
