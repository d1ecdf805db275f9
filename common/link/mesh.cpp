#include "common/link/mesh.hpp"

#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kRepeatGap = 3s;

}  // namespace

Mesh::Mesh(Loop& loop, Transport& transport, Catalog& catalog)
    : loop_(loop),
      catalog_(catalog),
      routes_(loop, transport, catalog),
      last_request_(loop.random() >> 16),  // so that a reply to our last incarnation is no reply to this one
      expiry_(loop, [this] { expire(); }) {
  routes_.received.connect([this](MachineId from, RouteId route, const wire::Message& message, ByteView payload) {
    deliver({{from, route, message.request()}, message, payload});
  });
  routes_.session_changed.connect([this](MachineId peer) {
    for (auto& [id, pending] : pending_) {
      if (pending.peer == peer) pending.deadline = loop_.now();
    }
    expiry_.soon();
    session_changed(peer);
  });
}

void Mesh::deliver(const Incoming& incoming) {
  const wire::Message& message = incoming.message;
  if (message.reply_to() != 0) {
    const auto found = pending_.find(message.reply_to());
    if (found == pending_.end() || found->second.peer != incoming.from) return;
    const Outcome error = message.has_failure() ? Outcome(decode(message.failure())) : std::nullopt;
    return pending_.extract(found).mapped().done({error, message, incoming.payload});
  }
  const Outcome error = attempt([&] {
    const auto handler = handlers_.find(message.body_case());
    if (handler == handlers_.end()) {
      fail("{} does not know this request. Upgrade vmroam there.", catalog_.name_of(catalog_.self()));
    }
    handler->second(incoming);
  });
  if (!error) return;
  log::debug("refused a message from {}: {}", catalog_.name_of(incoming.from), error->what());
  reply_done(incoming, error);
}

void Mesh::request(MachineId peer, wire::Message& message, Duration timeout, std::function<void(const Reply&)> done) {
  message.set_request(++last_request_);
  const Instant deadline = loop_.now() + (send(peer, Lane::urgent, message) ? timeout : 0s);
  pending_.emplace(last_request_, Pending{peer, deadline, loop_.now() + kRepeatGap, nullptr, std::move(done)});
  if (timeout > kRepeatGap) pending_.at(last_request_).message = std::make_shared<wire::Message>(message);
  expiry_.at(std::min(deadline, loop_.now() + kRepeatGap));
}

void Mesh::reply(const Asker& asker, wire::Message& message, ByteView payload) {
  message.set_reply_to(asker.request);
  routes_.send(asker.from, Lane::urgent, asker.route, message, payload);
}

void Mesh::reply_done(const Asker& asker, const Outcome& error) {
  if (asker.request == 0) return;
  wire::Message message;
  message.mutable_done();
  if (error) encode(*error, message.mutable_failure());
  reply(asker, message);
}

void Mesh::expire() {
  std::vector<Pending> expired;
  for (auto it = pending_.begin(); it != pending_.end();) {
    if (it->second.deadline <= loop_.now()) {
      expired.push_back(std::move(pending_.extract(it++).mapped()));
      continue;
    }
    Pending& pending = (it++)->second;
    if (pending.next_try <= loop_.now()) {
      pending.next_try = loop_.now() + kRepeatGap;
      if (pending.message) send(pending.peer, Lane::urgent, *pending.message);
    }
    expiry_.at(std::min(pending.deadline, pending.next_try));
  }
  for (const Pending& pending : expired) {
    const Error silence(Failure::unreachable, fmt::format("{} does not answer. Switch it on, or run 'vmctl up' there.",
                                                          catalog_.name_of(pending.peer)));
    if (const Outcome error = attempt([&] { pending.done({silence, wire::Message::default_instance(), {}}); })) {
      log::warning("{}", error->what());
    }
  }
}

}  // namespace vmroam
