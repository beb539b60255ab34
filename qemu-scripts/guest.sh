# shellcheck shell=bash disable=SC2154
# Boots a guest from an attached volume, with no network, and tells when its boot is over.
#
# The script that sources this sets $FOREBLK, and $work, a scratch folder. It may change the times.

# A boot is over when its disk has been idle this long: after a login prompt, or without one.
idle_after_login=5 idle_without_login=120 boot_limit=1200
# Set this for a guest that is known to prompt for a login. Its boot is not over until it has.
needs_login=''
daemon='' qemu=''

fail() {
    echo "error: $*" >&2
    exit 1
}

# show_console VOLUME: the last lines of the guest's serial console, without control characters.
show_console() {
    echo "The console of $1 ended with:"
    tr -cd '[:print:]\n' <"$work/$1.console" | tail -n 20 | sed 's/^/  | /' | grep '' || echo '  (nothing)'
} >&2

prompted() {
    grep -qa 'login:' "$work/$1.console"
}

# stop PID: ends a process of ours, if there is one, and waits for it.
stop() {
    [[ -z $1 ]] || { kill "$1" && wait "$1"; } 2>/dev/null || true
}

# Sets ACCEL, unless the user has. In a nested VM, /dev/kvm may open and yet run a guest far slower
# than emulation does.
choose_accelerator() {
    [[ -z ${ACCEL:-} ]] || return 0
    ACCEL=kvm
    { timeout -s KILL 1 qemu-system-x86_64 -accel kvm -machine q35 -nodefaults -display none \
        -boot reboot-timeout=0 -no-reboot; } &>/dev/null || ACCEL=tcg
}

# write_seed [USER-DATA-FILE]: a NoCloud seed, so that a cloud image waits for neither a metadata
# server nor a network.
write_seed() {
    echo 'instance-id: foreblk' >"$work/meta-data"
    printf '#cloud-config\n{}\n' >"$work/user-data"
    [[ -z ${1:-} ]] || cat -- "$1" >"$work/user-data"
    echo 'config: disabled' >"$work/network-config"
    mformat -i "$work/seed.img" -C -f 1440 -v CIDATA ::
    mcopy -i "$work/seed.img" "$work"/{meta-data,user-data,network-config} ::
}

start_daemon() {
    "$FOREBLK" serve --cache-size 4G --log-size 1G 2>"$work/daemon.log" &
    daemon=$!
    until "$FOREBLK" status &>/dev/null; do
        kill -0 "$daemon" 2>/dev/null || fail "the daemon did not start: $(cat "$work/daemon.log")"
        sleep 0.1
    done
}

# start_qemu VOLUME [QEMU-ARGUMENT]...
start_qemu() {
    local arguments
    "$FOREBLK" qemu-args "$1" --memory "${MEMORY:-1G}" --json >"$work/arguments.json"
    mapfile -t arguments < <(jq -r '.[]' "$work/arguments.json")
    # QEMU gives the first place to a kernel that it is passed.
    arguments+=(-global vhost-user-blk-pci.bootindex=1 -accel "$ACCEL" -cpu max)
    if [[ ${FIRMWARE:-bios} == uefi ]]; then
        arguments+=(-drive "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd"
            -drive "if=pflash,format=raw,snapshot=on,file=/usr/share/OVMF/OVMF_VARS_4M.fd")
    fi
    : >"$work/$1.console"
    qemu-system-x86_64 -machine q35 -nodefaults -display none -vga std -serial "file:$work/$1.console" \
        "${arguments[@]}" -device virtio-rng-pci -device virtio-blk-pci,drive=seed \
        -drive "if=none,id=seed,format=raw,readonly=on,file=${work//,/,,}/seed.img" "${@:2}" \
        2> >(grep -v 'terminating on signal' >&2) &
    qemu=$!
}

# wait_for_boot VOLUME: stops QEMU afterwards. It leaves the volume's last status in
# $work/VOLUME.json, and that of each second in $work/VOLUME.samples.
wait_for_boot() {
    local start=$SECONDS last_read=$SECONDS idle_limit=$idle_without_login reads=0 now problem=''
    [[ -z $needs_login ]] || idle_limit=$boot_limit
    while [[ -n $qemu ]] && ((SECONDS - last_read < idle_limit && SECONDS - start < boot_limit)); do
        sleep 1
        if ! kill -0 "$qemu" 2>/dev/null; then
            wait "$qemu" || problem="QEMU failed"
            qemu=''
        fi
        "$FOREBLK" status --json | jq --arg name "$1" '.volumes[] | select(.name == $name)' |
            tee -a "$work/$1.samples" >"$work/$1.json"
        now=$(jq .reads "$work/$1.json")
        ((now == reads)) || reads=$now last_read=$SECONDS
        if ((idle_limit != idle_after_login)) && prompted "$1"; then
            idle_limit=$idle_after_login last_read=$SECONDS
        fi
        [[ ! -t 1 ]] || printf '\r%d s, %d reads' $((SECONDS - start)) "$reads"
    done
    [[ ! -t 1 ]] || echo
    stop "$qemu"
    qemu=''
    ((reads >= 20)) || : "${problem:=the image did not boot; if it needs UEFI, set FIRMWARE=uefi}"
    [[ -z $needs_login ]] || prompted "$1" || : "${problem:=no login prompt came in $((SECONDS - start)) s}"
    [[ -z $problem ]] || { show_console "$1" && fail "$problem"; }
}
