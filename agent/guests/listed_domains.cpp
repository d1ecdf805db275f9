#include "agent/guests/listed_domains.hpp"

#include "agent/hypervisor/device_rules.hpp"
#include "agent/hypervisor/listed_changes.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/log.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

const std::string kRefusedGroup = "refused";

}  // namespace

void ListedDomains::refresh() {
  const std::vector<VmId> ids = vms_.ids();
  const std::set<VmId> vms(ids.begin(), ids.end());
  if (hypervisor_.abilities_are_stale()) host_.fresh_abilities();
  const Domains domains = hypervisor_.defined();
  sweep(vms, domains);

  for (const VmId vm : vms) {
    const Outcome error = attempt([&] { refresh(vm, domains); });
    const Lock lock(mutex_);
    if (!error) waiting_.erase(vm);
    if (error && std::exchange(waiting_[vm], error->what()) != error->what()) log::info("{}", error->what());
  }
}

void ListedDomains::sweep(const std::set<VmId>& vms, const Domains& domains) {
  Lock lock(mutex_);
  const bool some_gone = std::erase_if(defined_, [&](const auto& entry) { return !vms.contains(entry.first); }) != 0;
  if (swept_uri_ != hypervisor_.uri()) defined_.clear();
  if (!some_gone && swept_uri_ == hypervisor_.uri()) return;
  swept_uri_.reset();
  lock.unlock();
  for (const auto& [vm, xml] : domains) {
    if (vms.contains(vm)) continue;
    hypervisor_.undefine(vm);
    Listing::remove(paths_, vm);
  }
  if (some_gone) pages_.clear();  // it may hold the deleted guest's secrets
  lock.lock();
  swept_uri_ = hypervisor_.uri();
}

// A domain with changes is never defined again before they are taken. The VM's lock is held only while there is work to
// do, because the hook needs it while libvirt answers nobody else.
void ListedDomains::refresh(VmId vm, const Domains& domains) {
  std::unique_lock only_us(locks_.of(vm), std::defer_lock);
  const auto listed = domains.find(vm);
  if (listed != domains.end()) attempt([&] { set_title(vm, listed->second); });
  if (changed_listing(vm, domains)) {
    const MachineId primary = vms_.record_of(vm).term.primary;
    const bool is_in_reach = primary == fleet_.self() || fleet_.is_in_reach(primary);
    if (!is_in_reach)
      fail("what has been changed in libvirt here waits until {} is in reach, or the VM runs here.",
           fleet_.name_of(primary));
    if (!only_us.try_lock()) return;
    if (const Outcome error = attempt([&] { adopt_changes(vm); }))
      fail("what has been changed in libvirt here has not been taken yet: {}", error->what());
  }

  const CheckpointPtr latest = store_.pinned(vm, kLatestPin);
  if (!latest || attempt([&] { vms_.record_of(vm); })) return;
  Inputs inputs{latest->layout().definition, host_.others(), hypervisor_.ability_changes(),
                latest->layout().find(kNvramVolume) != nullptr, vms_.name_of(vm)};
  inputs.runs_here =
      listed != domains.end() && !hypervisor_.is_name_for(vm, inputs.name, name_in(listed->second)) && runs_.run_of(vm);
  {
    const Lock lock(mutex_);
    const Defined& known = defined_[vm];
    const bool is_there = listed != domains.end() || known.group == kRefusedGroup;
    if (is_there && !known.group.empty() && known.inputs == inputs) return;
  }
  // If libvirt is away, that is no fault of the definition.
  if ((!only_us && !only_us.try_lock()) || attempt([&] { host_.abilities(); })) return;
  if (const Outcome error = attempt([&] { define(vm, inputs); })) {
    log::warning("{} cannot be listed in libvirt here: {}", vms_.name_of(vm), error->what());
    const Lock lock(mutex_);
    defined_[vm] = {kRefusedGroup, inputs, {}};
  }
}

void ListedDomains::set_title(VmId vm, const std::string& listed) {
  const MachineId host = runs_.host_of_guest(vm);
  const bool is_elsewhere = host != MachineId::none && host != fleet_.self();
  const std::optional<Listing> listing = Listing::load(paths_, vm);
  const Title title = title_for(listed, listing ? name_in(listing->xml) : "", is_elsewhere ? fleet_.name_of(host) : "",
                                is_elsewhere && fleet_.is_in_reach(host));
  if (!title.is_current) hypervisor_.set_title(uuid_in(listed), title.text);
}

void ListedDomains::define(VmId vm, const Inputs& inputs) {
  const std::string group = runs_.new_export_group(vm);
  // Before the domain gets its name back, and again as late as can be.
  if (has_changes(vm)) return;
  const std::optional<Listing> old = Listing::load(paths_, vm);
  const Domain domain = host_.domain_for(vm, group, inputs.definition, {.booting = true, .for_later = true});
  if (has_changes(vm)) return;

  // If the agent dies in between, the new domain must not look like the user's change of the old one.
  Listing::remove(paths_, vm);
  Listing listing{"", inputs.name, hypervisor_.uri(), host_.abilities().libvirt_version,
                  old ? old->refusals : std::vector<std::string>()};
  if (const Outcome error = attempt([&] { listing.xml = hypervisor_.define(domain.xml); })) {
    if (old) old->save(paths_, vm);
    throw Error(*error);
  }
  attempt([&] { set_title(vm, listing.xml); });
  const Outcome unsaved = attempt([&] { listing.save(paths_, vm); });
  if (unsaved) log::warning("changes to {} in libvirt cannot be noticed: {}", inputs.name, unsaved->what());
  const Lock lock(mutex_);
  defined_[vm] = {group, inputs, domain.firmware};
}

std::optional<std::pair<Listing, std::string>> ListedDomains::changed_listing(VmId vm, const Domains& domains) const {
  const std::optional<Listing> listing = domains.contains(vm) ? Listing::load(paths_, vm) : std::nullopt;
  if (!listing || listing->uri != hypervisor_.uri()) return std::nullopt;
  const std::string& now = domains.at(vm);
  const bool is_changed =
      now != listing->xml && (is_renamed(vm, *listing, now) || are_listings_different(listing->xml, now));
  return is_changed ? std::optional(std::pair(*listing, now)) : std::nullopt;
}

// If vmctl has renamed the VM meanwhile, the domain's new name may be our own doing.
bool ListedDomains::is_renamed(VmId vm, const Listing& listing, const std::string& now) const {
  return name_in(now) != name_in(listing.xml) && vms_.name_of(vm) == listing.vm_name &&
         !hypervisor_.is_name_for(vm, listing.vm_name, name_in(now));
}

void ListedDomains::adopt_changes(VmId vm) {
  const auto changed = changed_listing(vm, hypervisor_.defined());
  const CheckpointPtr current = store_.current(vm);
  if (!changed || !current) return;
  const auto& [listing, now] = *changed;
  const unsigned long version = host_.abilities().libvirt_version;
  // A newer libvirt spells the same domain otherwise.
  std::string before = listing.xml;
  if (listing.libvirt_version != version) attempt([&] { before = hypervisor_.try_out(before); });

  const std::string& original = current->layout().definition;
  ListedChanges changes = take_listed_changes(vms_.name_of(vm), original, before, now);
  const MachineId self = fleet_.self();
  changes.definition = with_own_devices(changes.definition, original, self);
  const Outcome rejection = changes.definition == original
                                ? std::nullopt
                                : attempt([&] { host_.require_no_worse(vm, changes.definition, original); });
  if (rejection) {
    changes.definition = original;
    changes.refusals.push_back(
        fmt::format("a change in libvirt could not be taken, so make it with 'vmctl edit': {}", rejection->what()));
  }
  // The guest may end before it is next looked at. If it does not, that look has the last word.
  if (!changes.diversions.empty())
    changes.definition =
        with_diversions(changes.definition, {changes.diversions, {}, {}}, fleet_.name_of(self), current->id.sequence);
  if (changes.definition != original) vms_.amend_briefly(vm, replacement(changes.definition, original));
  const auto rename = [&, name = name_in(now)] { vms_.rename(vm, name); };
  if (const Outcome error = is_renamed(vm, listing, now) ? attempt(rename) : std::nullopt)
    changes.refusals.push_back(fmt::format("the VM was renamed in libvirt, but keeps its name: {}", error->what()));

  Listing next{now, vms_.name_of(vm), listing.uri, version, listing.refusals};
  for (const std::string& text : changes.refusals) {
    log::warning("{}: {}", vms_.name_of(vm), text);
    next.add_refusal(text);
  }
  next.save(paths_, vm);
  const Lock lock(mutex_);
  waiting_.erase(vm);
  defined_[vm].inputs = {};
}

void ListedDomains::tell_refusals(VmId vm, Reporter& reporter) {
  std::optional<Listing> listing = Listing::load(paths_, vm);
  if (!listing || listing->refusals.empty()) return;
  for (const std::string& text : std::exchange(listing->refusals, {})) reporter.notice(text);
  listing->save(paths_, vm);
}

std::vector<std::string> ListedDomains::troubles(VmId vm) const {
  std::vector<std::string> sentences;
  attempt([&] { sentences = Listing::load(paths_, vm).value_or(Listing()).refusals; });
  const Lock lock(mutex_);
  if (waiting_.contains(vm)) sentences.push_back(waiting_.at(vm));
  return sentences;
}

void ListedDomains::admit(VmId vm, const std::string& group) {
  if (const std::optional<Run> run = runs_.run_of(vm); run && run->group == group && run->kind == RunKind::guest)
    return;
  const std::string name = vms_.name_of(vms_.record_of(vm).id);
  const std::unique_lock only_us(locks_.of(vm), 2s);
  const Defined defined = [&] {
    const Lock lock(mutex_);
    return defined_.contains(vm) ? defined_[vm] : Defined();
  }();
  if (!only_us) fail(Failure::in_use, "vmroam is busy with {}. Try again in a moment.", name);
  if (defined.group != group) {
    fail(
        "this is not the current domain of {0}. If it has a managed save, that belongs to an older disk: remove it "
        "with 'virsh managedsave-remove'. Otherwise try again, or run 'vmctl resume {0}'.",
        name);
  }
  const auto check_boot = [&](const Layout& layout) {
    if (has_saved_memory(layout))
      fail("{0} is suspended, and a boot would lose its open windows. Run 'vmctl resume {0}'.", name);
    require_undiverted(name, layout);
    if (layout.definition != defined.inputs.definition ||
        (defined.firmware.uefi && defined.firmware.keeps_variables != (layout.find(kNvramVolume) != nullptr)))
      fail("the definition of {} has just changed. Start it again.", name);
    const Lock lock(mutex_);
    defined_[vm].group.clear();
  };
  firmware_.prepare(vm, runs_.begin_guest(vm, false, check_boot, group).checkpoint, defined.firmware);
}

}  // namespace vmroam
