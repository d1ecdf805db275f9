#include "tests/simulation/model_hypervisor.hpp"

#include "common/wire/moving.pb.h"

namespace vmroam::testing {

class ModelHypervisor::Driven final : public DrivenGuest {
 public:
  Driven(ModelHypervisor& hypervisor, std::string group) : hypervisor_(hypervisor), group_(std::move(group)) {}

  void resume() override { guest().resume(); }
  void force_off() override {
    guest();
    hypervisor_.guest.reset();
  }
  void set_network_links(bool up) override { guest().has_links = up; }
  void set_clock(WallTime /*time*/) override { guest(); }
  bool prepare_to_leave() override { return guest().state == ModelGuest::State::running; }
  std::string domain_to_send() override { return "<domain/>"; }
  std::string domain_to_save() override { return "<domain/>"; }
  void cancel_migration() override { guest(); }

  void send_memory(Channel& channel, bool /*is_near*/, const Task& await_go) override {
    await_go();
    wire::ChannelMessage message;
    for (uint64_t passes = hypervisor_.random_.below(4); passes > 0; --passes) {
      hypervisor_.reach(group_, 30ms).step();
      message.mutable_progress()->set_done_bytes(passes);
      channel.send(message);
    }
    message.set_notice(std::string(text_of(give_out_memory())));
    channel.send(message);
  }

  void save_memory(const std::function<void(const MemoryBatch&)>& take, Reporter& /*reporter*/) override {
    guest().state = ModelGuest::State::paused;
    take({{}, {0}, Bytes(kPageBytes, 1), {}});
    take({give_out_memory(), {}, {}, {}});
  }

  void require_unchanged() override {
    if (!guest().has_left) fail("somebody has resumed the guest meanwhile.");
  }

 private:
  ModelGuest& guest() { return hypervisor_.reach(group_); }

  Bytes give_out_memory() {
    ModelGuest& it = guest();
    it.state = ModelGuest::State::paused;
    it.drain();
    it.has_left = true;
    Bytes memory = it.memory();
    if (hypervisor_.random_.percent(hypervisor_.trouble_percent) && !hypervisor_.truth_.is_paused_by_user) it.resume();
    return memory;
  }

  ModelHypervisor& hypervisor_;
  const std::string group_;
};

// One that is given up stays, as it does when the agent is killed, so that the transitions must clear it away.
class ModelHypervisor::Loading final : public LoadingGuest {
 public:
  Loading(ModelHypervisor& hypervisor, std::string group) : hypervisor_(hypervisor), group_(std::move(group)) {}

  void feed(const MemoryBatch& batch) override {
    hypervisor_.reach(group_);
    memory_ = batch.literals;
  }

  void receive_memory(Channel& channel, Reporter& /*reporter*/) override {
    for (wire::ChannelMessage message; !message.has_end();) {
      SimulatedLoop::of_this_thread().wait_until([&] { return channel.receive(message, 0s); }, kNever);
      if (message.has_notice()) memory_.assign(message.notice().begin(), message.notice().end());
    }
  }

  void finish() override { hypervisor_.reach(group_, 30ms).load(memory_); }

 private:
  ModelHypervisor& hypervisor_;
  const std::string group_;
  Bytes memory_;
};

void ModelHypervisor::call_libvirt(Duration longest) {
  SimulatedLoop& loop = SimulatedLoop::of_this_thread();
  loop.wait_until([] { return false; }, loop.now() + Duration(random_.below(longest.count())));
  if (machine_.disk.is_dead()) fail("the agent is dead");
  if (random_.below(400) < trouble_percent) fail("libvirt does not answer");
}

ModelGuest& ModelHypervisor::reach(const std::string& group, Duration longest) {
  call_libvirt(longest);
  if (!guest || guest->group != group) fail("the guest has gone");
  return *guest;
}

void ModelHypervisor::boot(const std::string& group) {
  call_libvirt(30ms);
  guest.emplace(machine_, truth_, random_, group).state = ModelGuest::State::paused;
  guest->boot();
}

std::unique_ptr<DrivenGuest> ModelHypervisor::find(VmId /*vm*/, const Run& run) {
  call_libvirt();
  return guest && guest->group == run.group ? std::make_unique<Driven>(*this, run.group) : nullptr;
}

std::unique_ptr<LoadingGuest> ModelHypervisor::begin_loading(const Arrival& arrival, Reporter& /*reporter*/) {
  call_libvirt(30ms);
  guest.emplace(machine_, truth_, random_, arrival.group);
  return std::make_unique<Loading>(*this, arrival.group);
}

}  // namespace vmroam::testing
