#include "agent/guests/arrival.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <future>

#include "agent/guests/fetching.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/memory/page_flow.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr std::array<uint8_t, 4> kStreamMagic = {'Q', 'E', 'V', 'M'};
constexpr Duration kSourcePatience = 10min;

// A QEMU that loads a stream as libvirt's restore of a save file, which is a FIFO.
class Loader {
 public:
  Loader(Host& host, VmId vm, const std::string& xml, Audience& audience)
      : host_(host), vm_(vm), audience_(audience), path_(fmt::format("{}/memory-{:016x}", host.paths.run, number(vm))) {
    ::unlink(path_.c_str());
    // Open for reading too, so that neither we nor libvirt wait for the other to open it.
    if (::mkfifo(path_.c_str(), 0600) != 0 ||
        !(fifo_ = Descriptor(::open(path_.c_str(), O_RDWR | O_NONBLOCK | O_CLOEXEC))))
      fail_system("create", path_);
    ::fcntl(fifo_.get(), F_SETPIPE_SZ, kMiB);
    header_ = save_file_header(xml);
    restoring_ = std::async(std::launch::async, [this, xml] { host_.hypervisor.restore(path_, xml); });
  }
  Loader(const Loader&) = delete;
  Loader& operator=(const Loader&) = delete;

  // A QEMU that is still waiting finds the end of its stream, or loses its disk, and gives up.
  ~Loader() {
    ::unlink(path_.c_str());
    fifo_ = Descriptor();
    if (restoring_.valid()) attempt([&] { host_.loop.call([&] { host_.core.runs.cut_off(vm_); }); });
  }

  // Returns when QEMU has been set up, with a CPU and devices that fit, and reads its stream.
  void start() {
    put(header_);
    put(kStreamMagic);
    for (int unread = 1; ::ioctl(fifo_.get(), FIONREAD, &unread) == 0 && unread > 0;) {
      check(2ms);
      audience_.progress("starting QEMU", 0, 0);
    }
  }

  void feed(const MemoryBatch& batch) {
    const Bytes bytes = batch.joined();
    const size_t repeated = std::min(bytes.size(), kStreamMagic.size() - magic_seen_);
    if (!std::ranges::equal(ByteView(bytes).first(repeated), ByteView(kStreamMagic).subspan(magic_seen_, repeated)))
      fail("the guest's memory is not a stream of QEMU's.");
    magic_seen_ += repeated;
    put(ByteView(bytes).subspan(repeated));
  }

  // Returns when the guest is whole, and paused.
  void finish() {
    fifo_ = Descriptor();
    if (restoring_.valid()) restoring_.get();
  }

 private:
  void check(Duration wait) {
    if (!restoring_.valid()) fail("QEMU has stopped reading the guest's memory.");
    if (restoring_.wait_for(wait) == std::future_status::ready) restoring_.get();
  }

  void put(ByteView bytes) {
    while (!bytes.empty()) {
      const ssize_t written = ::write(fifo_.get(), bytes.data(), bytes.size());
      if (written < 0 && errno != EAGAIN) fail_system("write to", path_);
      bytes = bytes.subspan(static_cast<size_t>(std::max<ssize_t>(written, 0)));
      if (pollfd request{.fd = fifo_.get(), .events = POLLOUT, .revents = 0};
          written < 0 && ::poll(&request, 1, 50) == 0)
        check(0s);
    }
  }

  Host& host_;
  const VmId vm_;
  Audience& audience_;
  const std::string path_;
  Descriptor fifo_;
  Bytes header_;
  size_t magic_seen_ = 0;
  std::future<void> restoring_;
};

// Makes all that the guest needs but its memory.
std::string prepare(Host& host, VmId vm, const std::string& guest_xml, const CheckpointPtr& checkpoint,
                    Audience& audience) {
  if (const std::optional<Guest> forgotten = host.hypervisor.find(vm)) forgotten->pull_plug();
  const Domain domain = host.domain_for(vm, host.run_of(vm).value().group, guest_xml, Host::Start::arrive);
  for (const std::string& text : domain.notices) audience.notice(text);
  Firmware(host, vm).prepare(checkpoint, domain.has_tpm);
  return domain.xml;
}

std::optional<wire::GuestState> open_switch(Host& host, VmId vm, const Passage& passage, Channel& channel,
                                            Audience& audience) {
  wire::Talk talk;
  talk.mutable_opening()->set_vm(number(vm));
  talk.mutable_opening()->set_switch_id(passage.switch_id);
  encode(passage.from, talk.mutable_opening()->mutable_term());
  channel.send(talk);
  const Instant deadline = host.loop.now() + kSourcePatience;
  while (!channel.receive(talk, 100ms)) {
    if (host.loop.now() > deadline) fail(Failure::unreachable, "{} has gone quiet.", host.name_of(passage.peer));
    audience.progress("asking for the guest", 0, 0);
  }
  return talk.has_guest() ? std::optional(talk.guest()) : std::nullopt;
}

void take_pages(Host& host, Channel& channel, Loader& loader, Audience& audience) {
  wire::Talk talk;
  talk.set_go(true);
  channel.send(talk);
  PageReceiver receiver(channel, host.shelf(), [&](const MemoryBatch& batch) { loader.feed(batch); });
  wire::Progress progress;
  for (talk.Clear(); !talk.has_end();
       audience.progress("moving memory", progress.done_bytes(), progress.total_bytes())) {
    if (!channel.receive(talk, 100ms) || receiver.handle(talk)) continue;
    if (talk.has_progress()) progress = talk.progress();
    if (talk.has_notice()) audience.notice(talk.notice());
  }
  host.pages.save_position();
  if (!receiver.is_idle()) fail("the guest's memory ended too early.");
}

}  // namespace

bool receive_guest(Host& host, VmId vm, const Term& term, Channel& channel, Audience& audience) {
  Core& core = host.core;
  Passage passage{Phase::arriving, false, term.primary, host.loop.random() | 1, term.rank};
  const Instant probed = host.loop.now();
  host.loop.call([&] { core.mesh.routes().probe(); });
  const std::optional<wire::GuestState> guest = open_switch(host, vm, passage, channel, audience);
  if (!guest) return false;
  passage.was_running = guest->running();
  await_map(host, vm, decode(guest->checkpoint()));

  Outcome obstacle;
  const auto in_reach = [&] {
    return !(obstacle = core.replication.out_of_reach(vm, core.replication.at(vm).replica.latest(), probed));
  };
  if (!host.loop.wait_until(in_reach, host.loop.now() + kReachPatience)) throw Error(*obstacle);
  const CheckpointPtr checkpoint = host.loop.call([&] {
    core.runs.vacate(vm);
    CheckpointPtr latest = core.replication.at(vm).replica.latest().checkpoint();
    core.runs.begin_arrival(vm, passage, latest);
    return latest;
  });

  // Pages that are on our disk need not cross. On a fast link, finding them would take longer than that.
  const bool far =
      host.loop.call([&] { return core.replication.services().links.kind(term.primary) != LinkKind::lan; });
  for (const Instant until = host.loop.now() + 2s; far && core.hashes.is_behind() && host.loop.now() < until;)
    core.hashes.catch_up(32 * kMiB);

  Loader loader(host, vm, prepare(host, vm, guest->domain(), checkpoint, audience), audience);
  loader.start();
  take_pages(host, channel, loader, audience);
  loader.finish();
  host.loop.call([&] { core.runs.set_phase(vm, Phase::asking); });
  return true;
}

void restore_guest(Host& host, VmId vm, const CheckpointPtr& checkpoint, Audience& audience) {
  const View view{vm, checkpoint};
  MemoryLoader memory(checkpoint->layout(), [&](SectorRange range) { return read_fetching(host, view, range); });
  Loader loader(host, vm, prepare(host, vm, memory.guest().domain, checkpoint, audience), audience);
  loader.start();
  uint64_t total = 0;
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::memory) continue;
    fetch_all(host, view, volume.range(), audience);
    total += volume.size_bytes;
  }
  uint64_t done = 0;
  while (const std::optional<MemoryBatch> batch = memory.next()) {
    loader.feed(*batch);
    audience.progress("restoring memory", done += batch->pages.size(), total);
  }
  loader.finish();
  host.loop.call([&] {
    const Replica& replica = host.core.replication.at(vm).replica;
    if (host.core.catalog.vm(vm) == nullptr || !replica.is_current() ||
        replica.latest().checkpoint()->id != checkpoint->id)
      fail("the VM has changed meanwhile. Try again.");
    host.core.runs.set_passage(vm, {Phase::arriving, memory.guest().running, MachineId::none, 0, {}});
    host.core.runs.take_up(vm, Phase::arrived);
  });
}

}  // namespace vmroam
