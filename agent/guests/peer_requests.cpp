#include "agent/guests/peer_requests.hpp"

#include "agent/guests/mirror_round.hpp"
#include "common/wire/messages.pb.h"
#include "common/wire/moving.pb.h"

namespace vmroam {

PeerRequests::PeerRequests(Loop& loop, Mesh& mesh, Channels& channels, Handover& handover, const CoreApi& api,
                           Guests& guests, RestoreTrial& restore_trial, Warmer& warmer)
    : loop_(loop),
      mesh_(mesh),
      handover_(handover),
      fleet_(api),
      runs_(api),
      vms_(api),
      guests_(guests),
      restore_trial_(restore_trial),
      warmer_(warmer) {
  mesh.handle(wire::Message::kStop, [this](const Incoming& incoming) {
    const VmId vm{incoming.message.stop().vm()};
    serve(incoming, vm, [this, vm, force = incoming.message.stop().force()] { guests_.stop(vm, force); });
  });
  mesh.handle(wire::Message::kSuspend, [this](const Incoming& incoming) {
    const VmId vm{incoming.message.suspend().vm()};
    serve(incoming, vm, [this, vm] {
      LogReporter reporter;
      if (const std::string failure = runs_.run_of(vm) ? restore_trial_.run(RestoreTrial::Repeat::if_failed) : "";
          !failure.empty())
        fail("{0} says that {1} To suspend it all the same, run 'vmctl suspend {2} --yes' on {0}.",
             fleet_.name_of(fleet_.self()), failure, vms_.name_of(vm));
      guests_.suspend(vm, reporter);
    });
  });
  mesh.handle(wire::Message::kSnapshot, [this](const Incoming& incoming) {
    const wire::Snapshot& request = incoming.message.snapshot();
    serve(incoming, VmId{request.vm()}, [this, request] {
      LogReporter reporter;
      guests_.snapshot(VmId{request.vm()}, LabelId{request.id()}, request.name(), reporter);
    });
  });
  mesh.handle(wire::Message::kInsertCd, [this](const Incoming& incoming) {
    const wire::InsertCd& request = incoming.message.insert_cd();
    serve(incoming, VmId{request.vm()}, [this, request] { guests_.insert_cd(VmId{request.vm()}, request.path()); });
  });
  channels.accepted.connect([this](const std::shared_ptr<Channel>& channel) {
    threads_.submit([this, channel] {
      if (const Outcome error = attempt([&] { serve_channel(*channel); })) channel->send_failure(*error);
    });
  });
}

void PeerRequests::serve(const Asker& asker, VmId vm, Task work) {
  if (!serving_.insert({asker.from, asker.request}).second) return;  // it is asking again
  threads_.submit([this, asker, vm, work = std::move(work)] {
    const Outcome error = attempt(work);
    loop_.post([this, asker, vm, error] {
      serving_.erase({asker.from, asker.request});
      error ? mesh_.reply_done(asker, error) : handover_.reply_with_records(asker, vm);
    });
  });
}

void PeerRequests::serve_channel(Channel& channel) {
  wire::ChannelMessage message;
  if (!channel.receive(message, kReachTimeout) || !message.has_opening()) return;
  const wire::Opening& opening = message.opening();
  if (opening.purpose() == wire::Opening::WARM) return warmer_.receive_pages(channel);
  if (opening.purpose() == wire::Opening::MIRROR)
    return warmer_.receive_round(vms_.record_of(VmId{opening.vm()}).id, opening.mirror(), channel);
  if (opening.purpose() != wire::Opening::SWITCH) fail("{}", kUnknownOpening);
  guests_.send(vms_.record_of(VmId{opening.vm()}).id, opening, channel);
}

}  // namespace vmroam
