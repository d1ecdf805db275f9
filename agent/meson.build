subdir('object_stores')
subdir('store')
subdir('vault')
subdir('vault_links')

agent_vault = declare_dependency(sources: vault_messages[1], link_with: static_library('agent_vault', vault_sources,
  vault_link_sources, dependencies: [common, policies]))

# All that the simulation runs too.
agent_core = declare_dependency(dependencies: [common, policies, agent_vault], link_with: static_library('agent_core',
  store_sources,
  files(
    'transitions/arrival.cpp', 'transitions/departure.cpp', 'transitions/settling.cpp',
    'api/block_api.cpp', 'api/core_api.cpp', 'api/disk_api.cpp', 'api/fleet_api.cpp', 'api/history_api.cpp',
    'api/machine_api.cpp', 'api/readable_point.cpp', 'api/run_api.cpp', 'api/status_api.cpp', 'api/takeover_api.cpp',
    'api/vault_api.cpp', 'api/vault_setup_api.cpp', 'api/vm_api.cpp',
    'core.cpp', 'repair.cpp',
    'status/block_locations.cpp', 'status/deliveries.cpp', 'status/label_data.cpp', 'status/power_off.cpp',
    'status/removal.cpp',
    'mobility/amendments.cpp', 'mobility/fast_forward.cpp', 'mobility/final_sync.cpp', 'mobility/handover.cpp',
    'mobility/lost_store.cpp', 'mobility/phases.cpp', 'mobility/runs.cpp', 'mobility/takeover.cpp',
    'mobility/parking.cpp', 'mobility/views.cpp',
    'upkeep/eviction.cpp', 'upkeep/scrub.cpp', 'upkeep/store_upkeep.cpp', 'upkeep/trash.cpp',
    'replication/branches.cpp', 'replication/history.cpp', 'replication/labels.cpp', 'replication/lost_blocks.cpp',
    'replication/misses.cpp', 'replication/missing_blocks.cpp', 'replication/peer_pins.cpp',
    'replication/protection.cpp', 'replication/puller.cpp', 'replication/replica.cpp', 'replication/replication.cpp',
    'replication/usage_log.cpp', 'replication/vault_uploads.cpp', 'replication/vm_disk.cpp',
    'memory/lost_writes.cpp', 'memory/saved_memory.cpp', 'memory/stream.cpp', 'memory/stream_parser.cpp',
    'transfer/block_server.cpp', 'transfer/fetcher.cpp', 'transfer/peer_source.cpp', 'transfer/reassembly.cpp',
    'links/bulk_messages.cpp', 'links/channels.cpp', 'links/last_heard.cpp', 'links/links.cpp',
    'nbd/connection.cpp', 'nbd/exports.cpp', 'nbd/handshake.cpp',
  ),
  dependencies: [common, policies, agent_vault]))

# All that needs the real world.
agent_host = declare_dependency(dependencies: agent_core, link_with: static_library('agent_host', object_store_sources,
  files(
    'control/blocks.cpp', 'control/call.cpp', 'control/copy_in.cpp', 'control/create_commands.cpp',
    'control/delete_commands.cpp', 'control/describe.cpp', 'control/disk_commands.cpp', 'control/doctor.cpp',
    'control/down.cpp', 'control/export_commands.cpp', 'control/fleet_commands.cpp', 'control/forcing.cpp',
    'control/guest_commands.cpp', 'control/hardware_commands.cpp', 'control/history_commands.cpp',
    'control/import_command.cpp', 'control/new_vm.cpp', 'control/points.cpp', 'control/repair_report.cpp',
    'control/server.cpp', 'control/status_commands.cpp', 'control/verify.cpp', 'control/vm_commands.cpp',
    'control/vault_commands.cpp',
    'laptop/laptop.cpp', 'laptop/system_bus.cpp',
    'guests/firmware.cpp', 'guests/guests.cpp', 'guests/host.cpp', 'guests/libvirt_driver.cpp',
    'guests/listed_domains.cpp', 'guests/listing.cpp', 'guests/loader.cpp', 'guests/memory_stream.cpp',
    'guests/guest_pages.cpp', 'guests/mirror_arrival.cpp', 'guests/mirror_departure.cpp', 'guests/mirror_round.cpp',
    'guests/peer_requests.cpp', 'guests/restore_trial.cpp', 'guests/vault_warmer.cpp', 'guests/warmer.cpp',
    'guests/watching.cpp',
    'importing/domain_files.cpp', 'importing/hardware.cpp', 'importing/ovf.cpp', 'importing/source_disk.cpp',
    'importing/sources.cpp',
    'hypervisor/abilities.cpp', 'hypervisor/changes.cpp', 'hypervisor/definition.cpp', 'hypervisor/desktop.cpp',
    'hypervisor/domain.cpp', 'hypervisor/fleet_cpu.cpp', 'hypervisor/guest.cpp', 'hypervisor/device_checks.cpp',
    'hypervisor/device_rules.cpp', 'hypervisor/hypervisor.cpp', 'hypervisor/listed_changes.cpp', 'hypervisor/origin.cpp',
    'hypervisor/portability.cpp', 'hypervisor/qemu_access.cpp', 'hypervisor/save_file.cpp', 'hypervisor/device_fallbacks.cpp',
    'hypervisor/unreplicated_writes.cpp', 'hypervisor/uefi.cpp', 'hypervisor/uefi_files.cpp', 'hypervisor/xml.cpp',
    'memory/guest_ram.cpp', 'memory/mirror.cpp', 'memory/mirror_feed.cpp', 'memory/mirror_receiver.cpp',
    'memory/mirror_sender.cpp', 'memory/mirror_table.cpp', 'memory/mirror_update.cpp', 'memory/mirrors.cpp',
    'memory/page_cache.cpp', 'memory/page_codec.cpp', 'memory/page_flow.cpp', 'memory/page_stores.cpp',
    'memory/page_tag.cpp', 'memory/stream_parts.cpp',
    'links/tunnels.cpp',
    'images/archive.cpp', 'images/disk_survey.cpp', 'images/file_bytes.cpp', 'images/image.cpp',
    'images/image_file.cpp', 'images/locked_file.cpp',
  ),
  dependencies: [agent_core, json, libnbd, pugixml, systemd, object_store_dependencies, dependency('libacl'),
    dependency('libarchive'), dependency('libcrypto', version: '>= 3'),
    dependency('libvirt'), dependency('libvirt-qemu'), dependency('zlib')], override_options: cold))
agent_main = files('main.cpp')
