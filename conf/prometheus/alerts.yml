# Alerts for ballastd. After a change, run: promtool check rules alerts.yml
groups:
  - name: ballast
    rules:
      # Logins are failing, or are about to.
      - alert: BallastAllServersDown
        expr: max by (job) (up{job="ballast"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No Ballast server answers"
          description: "Clients are using their fallback hosts. Check ballastd on each server."

      - alert: BallastNoHostUp
        expr: ballast_hosts{state="up"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.alias }} has no host that is up on {{ $labels.instance }}"
          description: "ballastctl status says why each host is out."

      # Logins go on, but something needs mending.
      - alert: BallastServerDown
        expr: up{job="ballast"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: "Check that ballastd runs. If the scrape gets status 403, the server's log has the cause."

      - alert: BallastPicksWithoutHost
        expr: sum without (host, outcome) (increase(ballast_picks_total{outcome=~"no_host|cannot_answer"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Requests for {{ $labels.alias }} got no host"
          description: "ballastctl explain {{ $labels.alias }} shows each host's value."

      - alert: BallastHalfOfHostsDown
        expr: >-
          sum without (state) (ballast_hosts{state=~"degraded|out|stale"})
          / sum without (state) (ballast_hosts{state!="drained"}) >= 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Half or more of the hosts of {{ $labels.alias }} are degraded or down"
          description: "Look for a shared cause, such as a file system or a changed key."

      - alert: BallastHostSilent
        expr: ballast_host_state{state="stale"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.host }} has stopped reporting"
          description: "Check the host and its agent. Drain it if this is planned."

      - alert: BallastHostOut
        expr: ballast_host_state{state="out"}
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.host }} has taken itself out"
          description: "ballastctl status shows its reason. Drain it if this is planned."

      - alert: BallastHostDegraded
        expr: ballast_host_fault and ignoring (cause, state) ballast_host_state{state="degraded"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.host }} is degraded ({{ $labels.cause }})"
          description: "It gets logins only when no host is up. ballastctl status has the details."

      - alert: BallastHostOverloaded
        expr: >-
          ballast_host_load1 / ballast_host_cpus >= 1.5
          unless ignoring (state) ballast_host_state{state="drained"}
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The load of {{ $labels.host }} is {{ $value | humanizePercentage }} of its CPUs"
          description: "ballastctl who --host {{ $labels.host }} shows who is using it."

      - alert: BallastHostMemoryFull
        expr: >-
          ballast_host_memory_used_bytes / ballast_host_memory_size_bytes >= 0.95
          unless ignoring (state) ballast_host_state{state="drained"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The memory of {{ $labels.host }} is {{ $value | humanizePercentage }} full"
          description: "ballastctl who --host {{ $labels.host }} shows who is using it."

      - alert: BallastReportsRefused
        expr: increase(ballast_refused_reports_total{cause!="outdated"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Reports keep being refused ({{ $labels.cause }})"
          description: "The server's log names the sender and the fix."

      - alert: BallastPolicyErrors
        expr: increase(ballast_policy_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "policy_{{ $labels.alias }} has no value for some host"
          description: "That host is only a last resort. The server's log has the cause."

      - alert: BallastSlowPicks
        expr: histogram_quantile(0.99, rate(ballast_pick_duration_seconds_bucket[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Picks on {{ $labels.instance }} take over 10 ms at the 99th percentile"
          description: "Look for a costly pattern in a policy, log_level 4, or a starved machine."

      - alert: BallastStoreFailing
        expr: ballast_store_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its database"
          description: "Picks go on from memory, but a restart would lose changes. See ballastctl status."

      - alert: BallastRecordFailing
        expr: ballast_record_healthy == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its record of picks and sessions"
          description: "Picks go on. See ballastctl status."

      - alert: BallastTaskFailing
        expr: increase(ballast_task_restarts_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A task of {{ $labels.instance }} has failed and been restarted"
          description: "ballastctl status names it, and the server's log has the cause."

      - alert: BallastReloadFailed
        expr: ballast_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new settings"
          description: "It runs on the old ones, and may not start again. Run ballastctl check."

      - alert: BallastClusterFault
        expr: ballast_cluster_connected == 0 or ballast_cluster_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not replicating"
          description: "It answers by itself, so last hosts and drains may differ between servers."

      - alert: BallastClusterBacklog
        expr: ballast_cluster_backlog > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Changes on {{ $labels.instance }} are waiting for NATS"
          description: "Check the NATS servers and their storage."
