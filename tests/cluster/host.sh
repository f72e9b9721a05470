#!/bin/sh
# Furnishes a test host, inside its new namespaces, and keeps them until its input ends.
#
#   host.sh NAME KEYS [HIDDEN]    KEYS is a folder that all hosts of the lab copy; HIDDEN becomes empty here
set -eu
name=$1 keys=$2 hidden=${3:-}

replace() {
    cat >"/run/etc/$1"
    mount --bind "/run/etc/$1" "/etc/$1"
}

hostname "$name"
ip link set lo up
mount -t tmpfs -o mode=755 run /run
mkdir -p /run/etc /run/sshd /run/munge /run/slurm /run/home/.ssh
cp -r "$keys" /run/keys

replace nsswitch.conf <<END
passwd: files
group: files
hosts: files
END
replace hosts <<END
127.0.0.1 localhost
192.0.2.1 a
192.0.2.2 b
192.0.2.3 c
192.0.2.4 d
192.0.2.99 absent
END
replace passwd <<END
root:*:0:0::/run:/bin/sh
sshd:*:100:65534::/run/sshd:/bin/false
nobody:*:65534:65534::/run/home:/bin/bash
END

cp /run/keys/user /run/home/.ssh/id_ed25519
cp /run/keys/user.pub /run/home/.ssh/authorized_keys
echo "* $(cat /run/keys/host.pub)" >/run/home/.ssh/known_hosts
# Many accounts greet on the stream that dexrun reads.
echo "printf 'Welcome'; echo 'No mail.' >&2" >/run/home/.bashrc
chown -R nobody /run/home
cat >/run/etc/sshd_config <<END
HostKey /run/keys/host
PasswordAuthentication no
KbdInteractiveAuthentication no
END

cat >/run/etc/slurm.conf <<END
ClusterName=lab
SlurmctldHost=a
SlurmUser=root
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerNode=1000
GresTypes=gpu
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm/spool
NodeName=a,b,c Sockets=1 CoresPerSocket=2 ThreadsPerCore=2 RealMemory=2000 Gres=gpu:1
PartitionName=all Nodes=ALL Default=YES
END

echo "Name=gpu File=/dev/full" >/run/etc/gres.conf

[ -z "$hidden" ] || mount -t tmpfs hidden "$hidden"
echo ready
read -r _
