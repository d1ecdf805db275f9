vmctl_sources = files('agent_client.cpp', 'commands.cpp', 'editor.cpp', 'machine.cpp', 'main.cpp', 'pairing.cpp', 'reports.cpp',
  'terminal.cpp')
