subdir('store')

# All that the simulation runs too.
agent_core = declare_dependency(dependencies: [common, policies], link_with: static_library('agent_core', store_sources,
  files(
    'nbd/connection.cpp', 'nbd/exports.cpp', 'nbd/handshake.cpp',
    'replication/block_server.cpp', 'replication/fetcher.cpp', 'replication/holds.cpp', 'replication/links.cpp',
    'replication/misses.cpp', 'replication/parcels.cpp', 'replication/protection.cpp', 'replication/puller.cpp',
    'replication/reassembly.cpp', 'replication/replica.cpp', 'replication/replication.cpp', 'replication/shortfall.cpp',
    'replication/upkeep.cpp', 'replication/usage_log.cpp', 'replication/vm_disk.cpp',
    'mobility/handover.cpp', 'mobility/runs.cpp', 'mobility/views.cpp',
    'core.cpp',
  ),
  dependencies: [common, policies]))

# All that needs the real world.
agent_host = declare_dependency(dependencies: agent_core, link_with: static_library('agent_host',
  files(
    'control/call.cpp', 'control/fleet_commands.cpp', 'control/image.cpp', 'control/image_commands.cpp',
    'control/points.cpp', 'control/server.cpp', 'control/status_commands.cpp', 'control/vm_commands.cpp',
    'control/whereabouts.cpp',
    'hypervisor/definition.cpp', 'hypervisor/domain.cpp', 'hypervisor/hypervisor.cpp', 'hypervisor/xml.cpp',
    'mobility/firmware.cpp', 'mobility/guests.cpp',
    'replication/tunnels.cpp',
  ),
  dependencies: [agent_core, json, libnbd, dependency('libvirt'), dependency('pugixml')]))
agent_main = files('main.cpp')
