# Runs one rank, reports how it ended, and ends the same way so that the MPI
# sees it. Run sets the arguments, and these, in front of this:
#   mark      names the attempt
#   fifo      where this host's agent listens, if it has one
#   expected  true if it must have one
#   linger    true if the launcher drops the last output of a rank that has gone
#   hold      true if Run, and not the launcher, is to end the job after a failure
#   marks_fifo  where a tracer without probes listens; empty unless the job is traced
#   abandoned   how the paths of earlier runs' directories begin, if no agent removes them
unset RMASTORE_WATCHER
export RMASTORE_MARK="$mark"
rank=${OMPI_COMM_WORLD_RANK:-${PMIX_RANK:-${PMI_RANK:-${PMI_ID:-${PALS_RANKID:-${ALPS_APP_PE:-$FLUX_TASK_RANK}}}}}}
[ -n "$rank" ] || [ -z "${SLURM_STEP_ID:-}" ] || rank=$SLURM_PROCID
[ -n "$rank" ] || rank=$$@$(uname -n)

report() {
	if [ -p "$fifo" ]; then
		printf '%s %s\n' "$mark" "$*" 1<>"$fifo"
	elif [ "$expected" = true ]; then
		exit 1 # the job is over
	elif [ "$1" != start ]; then
		hold=false
		# Twice, because the launcher may cut a line where its buffer ends and
		# put another rank's output in between.
		printf '\036%s %s\n' "$mark" "$*" "$mark" "$*" >&2
	fi
}

# Launchers send these to the whole process group; they are for the program.
trap : USR1 USR2 ALRM CONT
# These end the job. Stay until the program has gone, so that the launcher goes
# on to kill one that ignores them, and report nothing: its status is not its own.
stopped=
trap stopped=yes HUP INT TERM
# Hydra sends this one to all ranks when one leaves without MPI_Finalize.
[ -z "${PMI_RANK:-}" ] || [ -z "${MPI_LOCALNRANKS:-}" ] || trap '' USR1

report start "$rank" $$
if [ -n "$abandoned" ] && [ ! -p "$fifo" ] && [ "${OMPI_COMM_WORLD_LOCAL_RANK:-}" = 0 ]; then
	# One that is younger may be about to be used.
	command -p find "$abandoned"* -maxdepth 0 -type d -empty -mmin +1 -delete 2>/dev/null
fi
if [ -n "$marks_fifo" ] && [ -p "$fifo" ]; then
	export RMASTORE_PHASES="$rank $marks_fifo"
	kill -STOP $$ # until the agent's tracer follows this shell
fi

# The program keeps standard error, while this shell's "Killed" goes nowhere.
spare=9
[ "${PMI_FD:-}" != 9 ] || spare=8
eval "{ (exec \"\$@\" 2>&$spare $spare>&-); status=\$?; } $spare>&2 2>/dev/null"
[ -z "$stopped" ] || exit 1

case $status in
129 | 13[0-9] | 14[0-3] | 15[2389]) # 128 plus a signal that kills
	report signal "$rank" $((status - 128))
	[ "$hold" = false ] || kill -STOP $$
	ulimit -c 0
	trap - HUP INT TERM USR1 USR2 ALRM
	kill -$((status - 128)) $$
	;;
*)
	report exit "$rank" $status
	[ "$hold" = false ] || [ $status = 0 ] || kill -STOP $$
	# Open MPI 5 drops what it has not yet read from a rank that exits with an
	# error or without MPI_Finalize: its last words, in most runs.
	[ "$linger" = false ] || command -p sleep 0.05
	;;
esac
exit $status
