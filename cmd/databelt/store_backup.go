package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/backup"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/units"
)

func init() { storeCommands = append(storeCommands, backupCommand, restoreCommand) }

type backupFlags struct {
	adminFlags
	secret, store, node string
}

func backupCommand() *cobra.Command {
	var flags backupFlags
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy the store of a running node to a file",
		Long: "Copy all that one node holds, as it was at one moment, while the node goes on working.\n" +
			"This takes the nodes' secret. For a node that is stopped, give its store with --store instead.\n" +
			"FILE holds events and payloads unencrypted. It appears only once it is whole.",
		Example: "  DATABELT_SECRET=... databelt store backup edge-1.backup\n" +
			"  databelt store backup edge-1.backup --store redis://127.0.0.1:6379 --node edge-1",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault),
	}
	cmd.Flags().StringVar(&flags.secret, "secret", "", "the nodes' `secret` (default: DATABELT_SECRET)")
	cmd.Flags().StringVar(&flags.store, "store", "", "folder or Redis `URL` of a stopped node, to read directly")
	cmd.Flags().StringVar(&flags.node, "node", "", "with a Redis URL in --store, the `name` of that node (default: local)")
	flags.command(cmd, func(cmd *cobra.Command, client *adminapi.Client, args []string) error {
		return flags.run(cmd, client, args[0])
	})
	cmd.MarkFlagsMutuallyExclusive("store", "admin")
	return cmd
}

func (f *backupFlags) run(cmd *cobra.Command, client *adminapi.Client, path string) error {
	switch {
	case path == "" || path == "-":
		return badInput(errors.New("give the name of a file for the backup"))
	case cmd.Flags().Changed("store") && f.store == "":
		return badInput(errors.New("--store is empty"))
	case f.node != "" && f.store == "":
		return badInput(errors.New("--node goes with --store; to back up a running node, give its own address with --admin"))
	}
	if err := backup.CheckDestination(path); err != nil {
		return badInput(fmt.Errorf("%s: %w", path, err))
	}
	var summary backup.Summary
	bar := progressBar(cmd, "Copying ")
	save := func(from io.Reader) (err error) {
		summary, err = backup.Save(path, from, bar.Show)
		return err
	}
	var err error
	if f.store != "" {
		err = f.backUpStopped(cmd, save)
	} else {
		err = client.Backup(cmd.Context(), f.secrets(), save)
	}
	bar.Clear()
	switch {
	case err != nil && cmd.Context().Err() != nil:
		return fmt.Errorf("interrupted; nothing was written to %s", path)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the node broke off the backup, and its log says why; nothing was written to %s", path)
	case err != nil:
		return fmt.Errorf("%w; nothing was written to %s", err, path)
	}
	if err := printSummary(cmd, f.asJSON, "Backed up", summary); err != nil || summary.Damaged == 0 {
		return err
	}
	return fmt.Errorf("the store is damaged, and %s has all the rest; see databelt store repair", path)
}

func (f *backupFlags) secrets() (secrets []string) {
	for secret := range strings.SplitSeq(cmp.Or(f.secret, os.Getenv("DATABELT_SECRET")), ",") {
		secrets = append(secrets, strings.TrimSpace(secret))
	}
	return secrets
}

func (f *backupFlags) backUpStopped(cmd *cobra.Command, save func(io.Reader) error) error {
	ctx := cmd.Context()
	store, name, err := openStopped(ctx, f.store, f.node, warningsTo(cmd.ErrOrStderr()))
	if err != nil {
		return err
	}
	defer func() { _ = store.Close() }() // Nothing was written.
	from, to := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		to.CloseWithError(backup.NewSource(store, 0).Backup(ctx, name, to))
	}()
	err = save(from)
	from.CloseWithError(err)
	<-written
	return err
}

func progressBar(cmd *cobra.Command, label string) *send.Bar {
	if send.IsTerminal(cmd.ErrOrStderr()) {
		return send.NewBar(cmd.ErrOrStderr(), label)
	}
	return send.NewBar(nil, label)
}

func printSummary(cmd *cobra.Command, asJSON bool, verb string, s backup.Summary) error {
	out := cmd.OutOrStdout()
	if asJSON {
		return printJSON(out, s)
	}
	fmt.Fprintf(out, "%s node %s as of %s. Waiting deliveries: %d. States: %d. Size: %s.\n",
		verb, redact.Printable(s.Node), s.At.Format("2006-01-02 15:04:05 MST"), s.Deliveries, s.States, units.FormatSize(s.Bytes))
	for _, damage := range s.Damage {
		fmt.Fprintln(out, "Left out, as it was damaged:", damage)
	}
	if more := s.Damaged - len(s.Damage); more > 0 {
		fmt.Fprintf(out, "And %d more.\n", more)
	}
	return nil
}
