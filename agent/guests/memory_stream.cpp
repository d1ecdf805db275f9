#include "agent/guests/memory_stream.hpp"

#include <poll.h>

#include <future>

#include "agent/guests/firmware.hpp"
#include "agent/guests/listing.hpp"
#include "agent/memory/lost_writes.hpp"
#include "agent/memory/page_flow.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"
#include "policies/convergence.hpp"

namespace vmroam {
namespace {

constexpr size_t kReadBytes = 256 * kKiB;
// QEMU dials at most 16 s apart.
constexpr Duration kReconnectTimeout = 20s;
constexpr Duration kSteeringGap = 40ms;
// For the target to fetch the map and start its QEMU, and later to load the devices and ask for the disk.
constexpr Duration kTargetTimeout = 3min;

bool wait_readable(std::initializer_list<int> fds, Duration timeout) {
  std::vector<pollfd> requests;
  for (const int fd : fds) requests.push_back({.fd = fd, .events = POLLIN, .revents = 0});
  return ::poll(requests.data(), requests.size(), static_cast<int>(timeout / 1ms)) > 0;
}

// Returns false at the end of the stream.
bool read_into(StreamSplitter& splitter, int stream) {
  const ByteSpan room = splitter.room(kReadBytes);
  const ssize_t got = ::read(stream, room.data(), room.size());
  if (got < 0 && errno != EINTR) fail_system("read", "the guest's memory");
  splitter.fed(static_cast<size_t>(std::max<ssize_t>(got, 0)));
  if (got == 0) splitter.end();
  return got != 0;
}

void require_no_strays(const Strays& strays) {
  if (!strays.complaints.empty())
    throw Error(Failure::failed, joined(strays.complaints, "\nAlso, ") + "\n", kCannotBeSaved);
}

// The end of the stream says nothing about whether it is whole. And from here on the disk must stay as the memory knows
// it, even if somebody presses "resume" in virt-manager.
void seal(Host& host, VmId vm, const Guest& guest) {
  for (Guest::Migration migration; (migration = guest.migration()).status != Guest::Migration::Status::completed;) {
    if (migration.status == Guest::Migration::Status::failed)
      fail("QEMU could not give out the guest's memory. {}", migration.error);
  }
  host.loop.call([&] { host.core.runs.cut_off(vm); });
  if (!guest.has_left()) fail("somebody has resumed the guest meanwhile.");
  require_no_strays(host.strays_of(vm, guest));
}

// A migration ends with a flush, and fails if QEMU has not yet found an agent that was restarted.
void await_connection(Host& host, const Guest& guest) {
  const auto is_connected = [&] { return host.core.exports.is_used(guest.tag().run); };
  if (is_connected()) return;
  const Instant deadline = host.loop.now() + kReconnectTimeout;
  do {
    if (host.loop.now() > deadline) fail("QEMU has not connected to the guest's disks again. Try again in a moment.");
    guest.touch_disks();
  } while (!host.loop.wait_until(is_connected, host.loop.now() + 200ms));
  guest.touch_disks();
}

Descriptor begin_stream(const Guest& guest, Duration pause, Reporter& reporter) {
  for (const std::string& name : guest.unplug_usb_devices())
    reporter.notice(fmt::format("{} cannot come along, and has been unplugged from the guest.", name));
  try {
    return guest.begin_migration(pause);
  } catch (const Error& error) {
    throw Error(Failure::failed,
                fmt::format("this guest can be neither saved nor moved while it runs. {}", error.what()),
                guest.refuses_migration() ? kCannotBeSaved : 0);
  }
}

void save_stream(int stream, MemorySaver& saver, Reporter& reporter) {
  uint64_t saved_bytes = 0;
  read_stream(stream, [&](const MemoryBatch& batch) {
    saver.add(batch);
    reporter.progress("saving memory", saved_bytes += batch.size_bytes(), 0);
  });
}

// Returns whether the guest is to run when it arrives. One that sleeps is woken, since QEMU 7.2 forgets that it slept.
bool ready_to_leave(const Guest& guest) {
  const Guest::State state = guest.state();
  if (state == Guest::State::asleep) guest.resume();
  if (state == Guest::State::crashed)
    throw Error(Failure::failed, "the guest has crashed, so there is no running desktop to carry.", kCannotBeSaved);
  if (state == Guest::State::busy || state == Guest::State::gone)
    fail(Failure::in_use, "libvirt is saving or ending the guest at this moment. Try again.");
  return state != Guest::State::paused;
}

class RemoteReporter final : public Reporter {
 public:
  explicit RemoteReporter(Channel& channel) : channel_(channel) {}

  void notice(const std::string& text) override {
    wire::ChannelMessage message;
    message.set_notice(text);
    channel_.send(message);
  }

  void progress(const std::string& /*label*/, uint64_t done, uint64_t total) override {
    wire::ChannelMessage message;
    message.mutable_progress()->set_done_bytes(done);
    message.mutable_progress()->set_total_bytes(total);
    channel_.send(message);
  }

 private:
  Channel& channel_;
};

// One thread moves the stream, and never waits for QEMU's monitor, which may be waiting for the stream. Another steers.
class LiveStream {
 public:
  LiveStream(Host& host, const Guest& guest, Channel& channel, PageHistory& history, bool near)
      : host_(host),
        guest_(guest),
        channel_(channel),
        reporter_(channel),
        near_(near),
        sender_(channel, host.known_pages(), history, near ? 1 : 6) {}

  // Without a way to check an emulated guest's memory, it must not run while that is copied.
  void guard_emulated(std::optional<GuestRam> ram) {
    if ((ram_ = std::move(ram))) {
      lost_writes_.emplace(ram_->size_bytes(), std::bind_front(&GuestRam::visit, &*ram_));
    } else if (guest_.state() == Guest::State::running) {
      reporter_.notice("the guest is emulated and the agent may not read its memory, so it is paused while it moves.");
      guest_.pause();
    }
  }

  void run() {
    began_ = host_.loop.now();
    std::future<void> pumping =
        std::async(std::launch::async,
                   [this, stream = begin_stream(guest_, kNoPause, reporter_)]() mutable { pump(std::move(stream)); });
    const Outcome error = attempt([&] {
      while (pumping.wait_for(kSteeringGap) != std::future_status::ready) steer();
    });
    abandoned_ = true;
    pumping.get();
    if (error) throw Error(*error);
  }

 private:
  void pump(Descriptor stream) {
    StreamSplitter splitter({.omit_zeroes = true, .lost_writes = lost_writes_ ? &*lost_writes_ : nullptr});
    for (bool open = true; !abandoned_;) {
      for (wire::ChannelMessage message; channel_.receive(message, 0s);) sender_.handle(message);
      const bool full = sender_.has_room() && splitter.split(sender_.batch_pages());
      if (splitter.passes() > passes_.exchange(splitter.passes())) sender_.expect_new_pages();
      if (!sender_.has_room()) {
        wait_readable({channel_.fd()}, 100ms);
      } else if (full || (!splitter.is_empty() && (!open || !wait_readable({stream.get()}, 1ms)))) {
        sender_.offer(splitter.take());
      } else if (open) {
        if (wait_readable({stream.get(), channel_.fd()}, 100ms) && wait_readable({stream.get()}, 0s))
          open = read_into(splitter, stream.get());
      } else if (sender_.has_delivered_all()) {
        return;
      } else {
        wait_readable({channel_.fd()}, 100ms);
      }
    }
  }

  void steer() {
    const Instant now = host_.loop.now();
    // QEMU's own count serves for a stream that the splitter does not understand.
    const unsigned passes = std::max<unsigned>(passes_, passes_by_qemu_);
    if (passes > 0 && !first_pass_ended_) first_pass_ended_ = now;
    const MoveProgress move{near_, first_pass_ended_.value_or(now) - began_,
                            first_pass_ended_ ? std::optional(now - *first_pass_ended_) : std::nullopt, passes};
    if (const Duration pause = allowed_pause(move); pause != std::exchange(allowed_pause_, pause)) {
      if (pause == kAnyPause)
        reporter_.notice(
            "the guest still changes its memory faster than the link carries it, so it is paused for the rest of the "
            "move.");
      guest_.allow_pause(pause);
    }
    if (now < next_look_) return;
    next_look_ = now + 250ms;
    const Guest::Migration migration = guest_.migration();
    passes_by_qemu_ = migration.passes;
    if (migration.throttled && !std::exchange(throttled_, true))
      reporter_.notice("the guest changes its memory faster than the link carries it, so it is being slowed down.");
    reporter_.progress("", migration.total_bytes - std::min(migration.total_bytes, migration.remaining_bytes),
                       migration.total_bytes);
  }

  Host& host_;
  const Guest& guest_;
  Channel& channel_;
  RemoteReporter reporter_;
  const bool near_;
  std::optional<GuestRam> ram_;
  // These two are the pump's, while that runs.
  std::optional<LostWrites> lost_writes_;
  PageSender sender_;
  std::atomic<unsigned> passes_ = 0;
  std::atomic<bool> abandoned_ = false;

  Instant began_, next_look_;
  std::optional<Instant> first_pass_ended_;
  Duration allowed_pause_ = kNoPause;
  unsigned passes_by_qemu_ = 0;
  bool throttled_ = false;
};

void await(Host& host, Channel& channel, const std::function<bool(const wire::ChannelMessage&)>& is_it) {
  const Instant deadline = host.loop.now() + kTargetTimeout;
  for (wire::ChannelMessage message; !(channel.receive(message, 1s) && is_it(message));) {
    if (host.loop.now() > deadline) fail(Failure::unreachable, "the other machine has gone quiet.");
  }
}

void tell_of_lost_save(Host& host, VmId vm, const std::string& cause) {
  const std::string text = fmt::format(
      "libvirt has saved {}, but that cannot be restored, so the guest boots afresh as after a power cut. Use 'vmctl "
      "suspend', which refuses what it cannot restore. The cause: {}",
      host.name_of(vm), trimmed(cause));
  log::warning("{}", text);
  attempt([&] {
    std::optional<Listing> listing = Listing::load(host.paths, vm);
    if (!listing) return;
    listing->add_refusal(text);
    listing->save(host.paths, vm);
  });
}

}  // namespace

void read_stream(int stream, const std::function<void(const MemoryBatch&)>& take) {
  StreamSplitter splitter;
  for (bool open = true; open;) {
    open = read_into(splitter, stream);
    while (splitter.split(kMaxBatchPages) || (!open && !splitter.is_empty())) take(splitter.take());
  }
}

void send_guest(Host& host, VmId vm, const Guest& guest, uint64_t switch_id, const TermRank& term, Channel& channel) {
  Core& core = host.core;
  require_no_strays(host.strays_of(vm, guest));
  await_connection(host, guest);
  const Firmware firmware(host, vm);
  firmware.pack();
  const bool running = ready_to_leave(guest);
  const bool near = host.loop.call([&] {
    const VmRecord* record = core.catalog.vm(vm);
    if (record == nullptr || record->term.rank != term || switch_id == 0)
      fail(Failure::in_use, "the VM has just moved. Try again.");
    core.handover.require_unreserved(vm, channel.peer());
    core.runs.set_transition(vm, {Phase::leaving, running, channel.peer(), switch_id, term});
    core.replication.at(vm).usage.save_run();
    return core.links.kind(channel.peer()) == LinkKind::lan;
  });

  wire::ChannelMessage message;
  const std::string xml = with_cpu_vendor(guest.xml(), host.abilities().profile);
  message.mutable_guest()->set_domain(without_usb_devices(xml));
  message.mutable_guest()->set_running(running);
  encode(host.checkpoint(vm), message.mutable_guest()->mutable_checkpoint());
  host.loop.call([&] { core.gossip.hurry(); });
  channel.send(message);
  await(host, channel, &wire::ChannelMessage::has_go);

  PageHistory none;
  const auto history = host.history_of(vm, channel.peer(), 2s);
  LiveStream stream(host, guest, channel, history.second != nullptr ? *history.second : none, near);
  if (is_emulated(xml)) stream.guard_emulated(host.ram_of(guest));
  stream.run();
  seal(host, vm, guest);
  firmware.pack();
  message.set_end(true);
  channel.send(message);
  // The handover has less to do if the last checkpoint is made while the target loads.
  host.checkpoint(vm);
  host.loop.call([&] { core.gossip.hurry(); });
  await(host, channel, &wire::ChannelMessage::has_end);
}

void save_guest(Host& host, VmId vm, const Guest& guest, bool may_go_on, Reporter& reporter) {
  require_no_strays(host.strays_of(vm, guest));
  await_connection(host, guest);
  const bool running = ready_to_leave(guest);
  host.loop.call([&] {
    host.core.runs.set_transition(vm, {Phase::saving, running && may_go_on, MachineId::none, 0, {}});
  });
  if (guest.state() == Guest::State::running) guest.pause();

  MemorySaver saver(host.core.store, vm);
  save_stream(begin_stream(guest, kAnyPause, reporter).get(), saver, reporter);
  seal(host, vm, guest);
  Firmware(host, vm).pack();
  saver.finish({with_cpu_vendor(guest.xml(), host.abilities().profile), running});
}

bool adopt_managed_save(Host& host, VmId vm, const Run& run) {
  host.loop.call([&] { host.core.runs.cut_off(vm); });  // first, so that libvirt cannot restore it meanwhile
  const std::optional<ManagedSave> save = host.hypervisor.managed_save(run.group);
  if (!save && run.transition.phase == Phase::settled && host.hypervisor.was_ended_by_save(vm))
    tell_of_lost_save(host, vm, "vmroam can read only a managed save of qemu:///session that is not compressed.");
  if (!save) return false;
  const HostProfile profile = host.abilities().profile;
  Store& store = host.core.store;
  const Outcome error = attempt([&] {
    require_no_strays(strays_in(save->xml, {}, run.group, "virsh"));
    store.change_layout(vm, remove_memory);
    MemorySaver saver(store, vm);
    LogReporter nobody;
    save_stream(save->stream.get(), saver, nobody);
    saver.finish({with_cpu_vendor(save->xml, profile), save->was_running});
  });
  if (!error) return true;
  store.change_layout(vm, remove_memory);
  if (store.is_full()) throw Error(*error);  // the run stays, and we try again
  tell_of_lost_save(host, vm, error->what());
  return false;
}

}  // namespace vmroam
