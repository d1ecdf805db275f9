#!/usr/bin/env bash
# Opens a browser and a terminal. Then, while /tmp/working exists, it reads Python's manual and takes notes.
# /tmp/steps holds the count of what it has done, once the windows are up.
manual=/usr/share/doc/python3/html
pages=("$manual"/{library,tutorial,howto,reference}/*.html)
RANDOM=1

# It waits without starting a program, which would change memory.
exec {never}<> <(:)
rest() { read -rt "$1" -u "$never"; }

# Returns when the processor has been idle for half of two seconds, or after that many tries.
await_screen() {
  local before after try
  for ((try = 0; try < $1; ++try)); do
    read -r _ _ _ _ before _ </proc/stat
    rest 2
    read -r _ _ _ _ after _ </proc/stat
    ((after - before < 100)) || break
  done
}

pick_page() { page=${pages[RANDOM % ${#pages[@]}]}; }
scroll() { xdotool mousemove $((500 + RANDOM % 300)) 500 click --repeat 4 --delay 60 5; }
next_tab() { xdotool key ctrl+Next; }
take_note() {
  pick_page
  echo "Read ${page##*/} again." >>notes.txt
  sync notes.txt
}
open_page() {
  pick_page
  xdotool mousemove 600 500 key ctrl+l
  xdotool type --delay 20 "file://$page"
  xdotool key Return
}

touch notes.txt
xsetroot -solid slategray
xterm -geometry 36x50-0+0 -e tail -f notes.txt &
firefox-esr --profile profile --width 1040 --height 770 \
  "file://$manual"/{tutorial/classes,library/functions,howto/logging,library/re}.html &
until xdotool search --onlyvisible --class firefox >/dev/null; do rest 2; done
await_screen 150

habits=(open_page scroll scroll take_note scroll next_tab)
for ((step = 0; ; ++step)); do
  echo "$step" >/tmp/steps
  until [[ -e /tmp/working ]]; do rest 1; done
  "${habits[step % ${#habits[@]}]}"
  rest $((3 + RANDOM % 6))
  await_screen 20
done
