#include "agent/guests/libvirt_driver.hpp"

#include "agent/guests/listing.hpp"
#include "agent/guests/loader.hpp"
#include "agent/guests/memory_stream.hpp"
#include "agent/guests/mirror_arrival.hpp"
#include "agent/guests/mirror_departure.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/os/event_loop.hpp"
#include "common/text.hpp"
#include "common/wire/moving.pb.h"
#include "policies/convergence.hpp"

namespace vmroam {
namespace {

// QEMU dials at most 16 s apart.
constexpr Duration kReconnectTimeout = 20s;

void require_all_replicated(const UnreplicatedWrites& writes) {
  if (!writes.complaints.empty())
    throw Error(Failure::failed, joined(writes.complaints, "\nAlso, ") + "\n", kCannotBeSaved);
}

class LibvirtGuest final : public DrivenGuest {
 public:
  LibvirtGuest(VmId vm, Guest guest, Host& host, PageStores& pages, const MachineApi& machine)
      : vm_(vm), guest_(std::move(guest)), host_(host), pages_(pages), machine_(machine) {}

  void resume() override { guest_.resume(); }
  void force_off() override { guest_.force_off(); }
  void set_network_links(bool up) override { guest_.set_network_links(up); }
  void set_clock(WallTime time) override { guest_.set_clock(time); }
  bool has_guest_agent() override { return guest_.has_guest_agent(); }
  void cancel_migration() override { guest_.cancel_migration(); }

  // One that sleeps is woken, since QEMU 7.2 forgets that it slept.
  bool prepare_to_leave() override {
    require_all_replicated(host_.unreplicated_writes_of(vm_, guest_));
    await_connection();
    const Guest::State state = guest_.state();
    if (state == Guest::State::asleep) guest_.resume();
    if (state == Guest::State::crashed)
      throw Error(Failure::failed, "the guest has crashed, so there is no running desktop to carry.", kCannotBeSaved);
    if (state == Guest::State::busy || state == Guest::State::gone)
      fail(Failure::in_use, "libvirt is saving or ending the guest at this moment. Try again.");
    return state != Guest::State::paused;
  }

  std::string domain_to_save() override { return with_cpu_vendor(guest_.xml(), host_.abilities().profile); }

  std::string domain_to_send() override {
    const std::string xml = domain_to_save();
    is_emulated_ = is_emulated(xml);
    std::string portable = without_usb_devices(xml);
    has_usb_devices_ = portable != xml;
    return portable;
  }

  void offer_mirror(wire::GuestState& offer) override {
    const uint64_t pages = mirror_pages_for(guest_.memory_bytes());
    const Task require_wanted = [&, began = real_now()] {
      machine_.config();  // it throws once the agent goes down
      require_timely_mirror(began);
    };
    if (const Outcome error =
            attempt([&] { mirror_ = pages_.mirrors().lease(vm_, pages, std::nullopt, require_wanted); }))
      log::warning("the guest moves without its mirror: {}", error->what());
    if (mirror_) describe_mirror(mirror_->mirror, *offer.mutable_mirror());
  }

  void send_memory(Channel& channel, bool is_near, const Task& await_go) override {
    ram_ = host_.ram_of(guest_);
    // Nothing is done to the guest before the target has made its checks.
    const bool must_pause = is_emulated_ && !ram_ && guest_.state() == Guest::State::running;
    if (mirror_) departure_.emplace(guest_, channel, mirror_->mirror, pages_.known().index, is_near);
    const bool is_mirrored = departure_ && departure_->agree(must_pause || has_usb_devices_);
    if (!departure_) await_go();
    if (must_pause) {
      RemoteReporter(channel).notice(
          "the guest is emulated and the agent may not read its memory, so it is paused while it moves.");
      guest_.pause();
    }
    if (is_mirrored) {
      departure_->run(ram_ ? &*ram_ : nullptr, is_emulated_, host_.abilities().qemu_user.has_value());
    } else {
      history_ = pages_.history_of(vm_, channel.peer(), 2s);
      stream_.emplace(guest_, channel, pages_.known(), history_.second != nullptr ? *history_.second : no_history_,
                      is_near);
      if (ram_ && is_emulated_) stream_->guard_emulated(*ram_);
      stream_->run();
    }
    await_completion();
  }

  void save_memory(const std::function<void(const MemoryBatch&)>& take, Reporter& reporter) override {
    if (guest_.state() == Guest::State::running) guest_.pause();
    uint64_t saved_bytes = 0;
    read_stream(begin_stream(guest_, kAnyPause, reporter).get(), [&](const MemoryBatch& batch) {
      take(batch);
      reporter.progress("saving memory", saved_bytes += batch.size_bytes(), 0);
    });
    await_completion();
  }

  void require_unchanged() override {
    if (!guest_.has_left()) fail("somebody has resumed the guest meanwhile.");
    require_all_replicated(host_.unreplicated_writes_of(vm_, guest_));
  }

 private:
  // A migration ends with a flush, and fails if QEMU has not yet found an agent that was restarted.
  void await_connection() {
    const auto is_connected = [&] { return host_.is_connected(guest_.tag().run); };
    if (is_connected()) return;
    const Instant deadline = real_now() + kReconnectTimeout;
    do {
      if (real_now() > deadline) fail("QEMU has not connected to the guest's disks again. Try again in a moment.");
      guest_.touch_disks();
      for (int looks = 0; looks < 20 && !is_connected(); ++looks) machine_.pause(10ms);
    } while (!is_connected());
    guest_.touch_disks();
  }

  void await_completion() {
    for (Guest::Migration migration; (migration = guest_.migration()).status != Guest::Migration::Status::completed;) {
      if (migration.status == Guest::Migration::Status::failed)
        fail("QEMU could not give out the guest's memory. {}", migration.error);
    }
  }

  const VmId vm_;
  const Guest guest_;
  Host& host_;
  PageStores& pages_;
  const MachineApi machine_;
  bool is_emulated_ = false;
  bool has_usb_devices_ = false;
  // These outlast send_memory(), so that freeing them does not add to the guest's pause.
  std::optional<GuestRam> ram_;
  Mirrors::Lease mirror_;
  std::optional<MirrorDeparture> departure_;
  PageStores::LockedHistory history_;
  PageHistory no_history_;
  std::optional<LiveStream> stream_;
};

class LoadingQemu final : public LoadingGuest {
 public:
  LoadingQemu(Hypervisor& hypervisor, VmId vm, std::string path, const std::string& xml, Task abandon,
              const KnownPages& known_pages, std::unique_ptr<MirrorArrival> arrival, Reporter& reporter)
      : arrival_(std::move(arrival)),
        loader_(
            hypervisor, std::move(path), xml, std::move(abandon), [&hypervisor, vm] { return hypervisor.find(vm); },
            reporter),
        known_pages_(known_pages) {
    loader_.start();
  }

  void feed(const MemoryBatch& batch) override { loader_.feed(batch.joined()); }
  void finish() override { loader_.finish(); }

  void receive_memory(Channel& channel, Reporter& reporter) override {
    loader_.limit_silence(kTargetSilence + 15s);
    if (arrival_ && arrival_->load(loader_, reporter)) return;
    PageReceiver receiver(channel, known_pages_, [&](const MemoryBatch& batch) { loader_.feed(batch.joined()); });
    wire::Progress progress;
    for (wire::ChannelMessage message; !message.has_end();
         reporter.progress("moving memory", progress.done_bytes(), progress.total_bytes())) {
      if (!channel.receive(message, 100ms) || receiver.handle(message)) continue;
      if (message.has_progress()) progress = message.progress();
      if (message.has_notice()) reporter.notice(message.notice());
    }
    known_pages_.cache.save_position();
    if (!receiver.is_idle()) fail("the guest's memory ended too early.");
  }

 private:
  const std::unique_ptr<MirrorArrival> arrival_;
  Loader loader_;
  const KnownPages known_pages_;
};

}  // namespace

std::unique_ptr<DrivenGuest> LibvirtDriver::drive(VmId vm, const Guest& guest) {
  return std::make_unique<LibvirtGuest>(vm, guest, host_, pages_, machine_);
}

std::unique_ptr<DrivenGuest> LibvirtDriver::find(VmId vm, const Run& run) {
  const std::optional<Guest> guest = host_.guest_of(vm, run);
  return guest ? drive(vm, *guest) : nullptr;
}

std::unique_ptr<LoadingGuest> LibvirtDriver::begin_loading(const Arrival& arrival, Reporter& reporter) {
  const VmId vm = arrival.vm;
  // Pages that are on our disk need not cross. On a fast link, finding them would take longer than that.
  const Task index_disk = [&hashes = pages_.known().index, is_far = arrival.is_far] {
    for (const Instant until = real_now() + 2s; is_far && hashes.is_behind() && real_now() < until;)
      hashes.catch_up(32 * kMiB);
  };
  std::unique_ptr<MirrorArrival> early;
  if (arrival.mirror != nullptr) {
    early = std::make_unique<MirrorArrival>(vm, *arrival.mirror, *arrival.channel, pages_, index_disk);
  } else {
    index_disk();
  }

  if (!is_emulated(arrival.domain)) warn_of_other_vendor(arrival.source, reporter);
  if (const std::optional<Guest> forgotten = hypervisor_.find(vm)) forgotten->force_off();
  const Domain domain = host_.domain_for(vm, arrival.group, arrival.domain, {});
  for (const std::string& text : domain.notices) reporter.notice(text);
  firmware_.prepare(vm, arrival.checkpoint, domain.firmware);
  // A QEMU that waits for a block gives up when it loses its disk.
  const Task abandon = [this, vm] { runs_.cut_off(vm); };
  return std::make_unique<LoadingQemu>(hypervisor_, vm, fmt::format("{}/memory-{:016x}", paths_.run, number(vm)),
                                       domain.xml, abandon, pages_.known(), std::move(early), reporter);
}

void LibvirtDriver::warn_of_other_vendor(MachineId source, Reporter& reporter) {
  const std::optional<HostCpu> ours = host_.abilities().profile.kvm_cpu;
  const std::string name = fleet_.name_of(source);
  for (const FleetHost& other : host_.others()) {
    if (other.name == name && ours && other.profile.kvm_cpu && other.profile.kvm_cpu->vendor != ours->vendor)
      reporter.notice(other_vendor_warning({name}));
  }
}

void LibvirtDriver::tell_of_lost_save(VmId vm, const std::string& cause) {
  const std::string text = fmt::format(
      "libvirt has saved {}, but that cannot be restored, so the guest boots afresh as after a power cut. Use 'vmctl "
      "suspend', which refuses what it cannot restore. The cause: {}",
      vms_.name_of(vm), trimmed(cause));
  log::warning("{}", text);
  attempt([&] {
    std::optional<Listing> listing = Listing::load(paths_, vm);
    if (!listing) return;
    listing->add_refusal(text);
    listing->save(paths_, vm);
  });
}

bool LibvirtDriver::adopt_managed_save(VmId vm, const Run& run) {
  const std::optional<ManagedSave> save = hypervisor_.managed_save(run.group);
  if (!save && run.transition.phase == Phase::settled && hypervisor_.was_ended_by_save(vm))
    tell_of_lost_save(vm, "vmroam can read only a managed save of qemu:///session that is not compressed.");
  if (!save) return false;
  const HostProfile profile = host_.abilities().profile;
  const Outcome error = attempt([&] {
    require_all_replicated(unreplicated_writes_in(save->xml, {}, run.group, "virsh"));
    store_.change_layout(vm, remove_memory);
    MemorySaver saver(store_, vm);
    read_stream(save->stream.get(), [&](const MemoryBatch& batch) { saver.add(batch); });
    saver.finish({with_cpu_vendor(save->xml, profile), save->was_running});
  });
  if (!error) return true;
  store_.change_layout(vm, remove_memory);
  if (store_.is_full()) throw Error(*error);  // the run stays, and we try again
  tell_of_lost_save(vm, error->what());
  return false;
}

}  // namespace vmroam
