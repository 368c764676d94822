package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/redact"
)

type drainFlags struct {
	adminFlags
	cancel  bool
	timeout time.Duration
}

func drainCommand() *cobra.Command {
	var flags drainFlags
	cmd := &cobra.Command{
		Use:   "drain",
		Short: "Empty a node before you take it away",
		Long: "Have the node at --admin stop taking events, finish what it can, and pass the rest to other nodes.\n" +
			"The command ends when the node is empty, or lists what cannot leave and why.\n" +
			"The node takes events again when it restarts, or after --cancel.",
		Example: "  databelt drain --admin http://127.0.0.1:9092\n  databelt drain --cancel",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().BoolVar(&flags.cancel, "cancel", false, "have the node take events again")
	cmd.Flags().DurationVar(&flags.timeout, "timeout", 0, "the longest `time` to wait (default: for as long as work is leaving)")
	cmd.MarkFlagsMutuallyExclusive("cancel", "timeout")
	return flags.command(cmd, flags.run)
}

func (f *drainFlags) run(cmd *cobra.Command, client *adminapi.Client, _ []string) error {
	if f.timeout < 0 {
		return badInput(errors.New("--timeout is negative"))
	}
	var (
		drain adminapi.Drain
		err   error
	)
	if f.cancel {
		drain, err = client.Drain(cmd.Context(), http.MethodDelete)
	} else {
		drain, err = f.follow(cmd, client)
	}
	switch {
	case cmd.Context().Err() != nil:
		return errors.New("interrupted; the node goes on draining until you run databelt drain --cancel")
	case err != nil:
		return err
	case f.asJSON:
		err = printJSON(cmd.OutOrStdout(), drain)
	default:
		err = drain.Print(cmd.OutOrStdout())
	}
	switch node := redact.Printable(drain.Node); {
	case err != nil || f.cancel || drain.Empty:
		return err
	case !drain.Draining:
		return fmt.Errorf("node %s has restarted, or its drain was cancelled", node)
	default:
		return fmt.Errorf("node %s is not empty. It goes on draining until you run databelt drain --cancel", node)
	}
}

// follow starts a drain, and returns its last status.
func (f *drainFlags) follow(cmd *cobra.Command, client *adminapi.Client) (adminapi.Drain, error) {
	const clearLine = "\r\x1b[K"
	terminal, began := io.Discard, time.Now()
	if send.IsTerminal(cmd.ErrOrStderr()) {
		terminal = cmd.ErrOrStderr()
	}
	defer fmt.Fprint(terminal, clearLine)
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for method := http.MethodPost; ; method = http.MethodGet {
		drain, err := client.Drain(cmd.Context(), method)
		if err != nil || !drain.Draining || drain.Empty || drain.Stuck || f.timeout > 0 && drain.Counted && time.Since(began) >= f.timeout {
			return drain, err
		}
		if passed, left := drain.Counts(); drain.Counted {
			fmt.Fprintf(terminal, "%sDraining node %s: %d left, %d passed to other nodes", clearLine, redact.Printable(drain.Node), left, passed)
		}
		select {
		case <-ticker.C:
		case <-cmd.Context().Done():
		}
	}
}
