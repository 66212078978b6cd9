# What dpkg and rpm do around a package's files. $package, $commands, $units and $pages are set above.

has_systemd() { [ -d /run/systemd/system ]; }

# Debian's wrapper obeys policy-rc.d.
invoke() {
    if command -v deb-systemd-invoke >/dev/null; then deb-systemd-invoke "$@"; else systemctl "$@"; fi
}

add_user() {
    getent group ballast >/dev/null || groupadd --system ballast
    getent passwd ballast >/dev/null ||
        useradd --system --gid ballast --home-dir /var/lib/ballast --no-create-home --shell /usr/sbin/nologin ballast
}

# What `ballastctl install` put in /usr/local and /etc/systemd/system would hide the package's files. Its links stay,
# and now lead to the package, since ssh_config, crontabs and drop-ins may name them. A service stays enabled.
take_over() {
    for command in $commands; do
        link=/usr/local/bin/$command
        if [ -L "$link" ] && { [ ! -e "$link" ] || [ -e "$(dirname "$(readlink "$link")")/ballastctl" ]; }; then
            ln -sfn "/usr/bin/$command" "$link.new"
            mv -T "$link.new" "$link"
        elif [ -e "$link" ] && [ "$(readlink "$link")" != "/usr/bin/$command" ]; then
            echo "warning: $link hides /usr/bin/$command; move it aside" >&2
        fi
        rm -f "/usr/local/share/bash-completion/completions/$command" "/usr/local/share/zsh/site-functions/_$command"
    done
    for page in $pages; do
        path=/usr/local/share/man/man${page##*.}/$page
        if grep -qs '"Ballast Manual"' "$path"; then rm "$path"; fi
    done
    for unit in $units; do
        path=/etc/systemd/system/$unit
        if grep -qs '^# From Ballast\.' "$path"; then
            mv --backup=numbered "$path" "$path.old"
            for link in /etc/systemd/system/*.wants/"$unit"; do
                if [ -L "$link" ]; then ln -sfn "/usr/lib/systemd/system/$unit" "$link"; fi
            done
            echo "$package takes over from $path, which is kept as $unit.old"
        elif [ -f "$path" ]; then
            echo "warning: $path hides the package's unit; move it aside" >&2
            units=
        fi
    done
}

# A service that is running is restarted, and none is started: the settings may not be written yet.
after_install() {
    if [ -n "$units" ]; then add_user; fi
    if [ "$1" != upgrade ]; then
        take_over
        if [ "$package" = ballast-server ]; then
            /usr/bin/ballastctl install server || echo "warning: mend that, then run: ballastctl install server" >&2
        fi
    fi
    if [ -n "$units" ] && has_systemd; then
        systemctl daemon-reload
        for unit in $units; do
            case $unit in *.service)
                invoke try-restart "$unit" || echo "warning: $unit did not restart; see: journalctl -u $unit" >&2
            esac
        done
    fi
}

# The key, the database, the logs and the user stay.
before_removal() {
    for unit in $units; do
        if has_systemd; then invoke stop "$unit" || true; fi
        rm -f /etc/systemd/system/*.wants/"$unit"
    done
    for command in $commands; do
        if [ "$(readlink "/usr/local/bin/$command")" = "/usr/bin/$command" ]; then rm "/usr/local/bin/$command"; fi
    done
}

after_removal() {
    if [ -n "$units" ] && has_systemd; then systemctl daemon-reload; fi
}
