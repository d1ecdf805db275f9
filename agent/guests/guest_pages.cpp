#include "agent/guests/guest_pages.hpp"

#include "agent/guests/mirror_departure.hpp"
#include "common/os/process.hpp"

namespace vmroam {
namespace {

constexpr Duration kStreamSilence = 30s;

Guest guest_to_read(VmId vm, const Run& run, Host& host) {
  std::optional<Guest> guest = host.is_connected(run.group) ? host.guest_of(vm, run) : std::nullopt;
  if (!guest) fail("the guest's memory cannot be read");
  return *guest;
}

}  // namespace

GuestPages::GuestPages(VmId vm, const Run& run, Host& host, VmLocks& locks)
    : guest_(guest_to_read(vm, run, host)),
      ram_(host.ram_of(guest_)),
      vm_lock_(locks.of(vm)),
      claims_(locks.claims_of(vm)) {}

uint64_t GuestPages::visit_every(uint64_t stride, const LostWrites::Visit& visit,
                                 const LostWrites::Expected& expected) const {
  if (ram_) {
    ram_->visit_every(stride, visit, expected);
    return ram_->size_bytes() / kPageBytes;
  }
  // A guest that is paused may have been saved or sent already, and must be left as it is.
  const std::unique_lock only_us(vm_lock_, 1s);
  if (!only_us || guest_.state() != Guest::State::running ||
      guest_.migration().status == Guest::Migration::Status::under_way)
    fail("the guest is paused or busy");
  uint64_t end = 0;
  const Outcome error = attempt([&] { end = visit_stream(stride, visit); });
  guest_.cancel_migration();
  if (guest_.has_left()) guest_.resume();
  if (error) throw Error(*error);
  return end;
}

uint64_t GuestPages::visit_stream(uint64_t stride, const LostWrites::Visit& visit) const {
  using Kind = StreamParser::Item::Kind;
  const uint64_t claims = claims_;
  Pipe pipe;
  guest_.begin_migration(pipe.writer.get(), 0ms);
  pipe.writer = Descriptor();
  StreamParser parser;
  uint64_t next = 0;
  for (uint64_t end = 0;
       wait_readable({pipe.reader.get()}, kStreamSilence) && read_into(parser, pipe.reader.get(), 64 * kKiB);) {
    if (claims_ != claims) fail("it is no longer wanted");
    while (const std::optional<StreamParser::Item> item = parser.next()) {
      if (item->kind == Kind::other) fail("QEMU's stream has a part that vmroam does not know");
      if (item->kind == Kind::head) end = first_page_of_roms(parser.layout());
      if (item->kind == Kind::head || item->kind == Kind::framing) continue;
      if (item->number >= end || item->number < next) return end;
      next = item->number + 1;
      if (item->kind == Kind::page && item->number % stride == 0) visit(item->number, item->page());
      if (next == end) return end;
    }
  }
  fail("QEMU has broken off giving out the guest's memory");
}

}  // namespace vmroam
