// Keeps this member's version and addresses in the catalog true, as a laptop goes from one network to another. It lives
// on the loop.
#pragma once

#include "common/config/address.hpp"
#include "common/fleet/catalog.hpp"

namespace vmroam {

class Advertiser {
 public:
  // Publishes both at once. The arguments are those of advertised_addresses(). If the addresses come from the machine's
  // interfaces, it looks again every 2 s.
  Advertiser(Loop& loop, Catalog& catalog, Address listen, std::string advertise)
      : catalog_(catalog),
        listen_(std::move(listen)),
        advertise_(std::move(advertise)),
        timer_(loop, [this] { refresh(); }) {
    catalog.publish_self([](Member& self) { self.version = VMROAM_VERSION; });
    refresh();
  }

 private:
  void refresh() {
    if (listen_.is_wildcard() && advertise_.empty()) timer_.after(2s);
    catalog_.publish_self([&](Member& self) { self.addresses = advertised_addresses(listen_, advertise_); });
  }

  Catalog& catalog_;
  const Address listen_;
  const std::string advertise_;
  Timer timer_;
};

}  // namespace vmroam
