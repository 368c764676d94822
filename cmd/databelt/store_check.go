package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/storecheck"
	"databelt.dev/databelt/internal/units"
)

func init() { storeCommands = append(storeCommands, storeCheckCommand, storeRepairCommand) }

func storeCheckCommand() *cobra.Command {
	return examineCommand(&cobra.Command{
		Use:   "check STORE",
		Short: "Find damage in the store of a stopped node",
		Long: `Check reads all of a store, which is a folder or a Redis URL, and changes nothing.

It lists damaged pages, records that fail their checksum or cannot be decoded, and
payloads that are damaged or missing, each with its event where that can be told.
It exits with 1 if it finds any. Stop the node first.`,
		Example: `  databelt store check databelt-store
  databelt store check redis://127.0.0.1:6379 --node edge-1 --json`,
	}, &storecheck.Options{})
}

// examineCommand adds what check and repair have in common.
func examineCommand(cmd *cobra.Command, options *storecheck.Options) *cobra.Command {
	var asJSON bool
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) != 1 || args[0] == "" {
			return fmt.Errorf("name one store, as in: databelt store %s %s", cmd.Name(), node.DefaultStore)
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		erase := func() {}
		if send.IsTerminal(cmd.ErrOrStderr()) {
			options.Progress, erase = showReading(cmd.ErrOrStderr())
		}
		report, err := examineStore(cmd.Context(), args[0], *options)
		if erase(); err != nil {
			return err
		}
		if asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			_, err = io.WriteString(cmd.OutOrStdout(), describeReport(report, options.Repair))
		}
		if err == nil && report.Damaged() && !options.Repair {
			return errors.New("the store is damaged")
		}
		return err
	}
	cmd.Flags().StringVar(&options.Node, "node", "", "the node's name, if the store is a Redis that has more than one node")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func examineStore(ctx context.Context, location string, options storecheck.Options) (_ *storecheck.Report, err error) {
	if node.IsFolder(location) {
		report, err := storecheck.Folder(ctx, location, options)
		if errors.Is(err, disk.ErrNoStore) {
			err = badInput(err)
		}
		return report, err
	}
	log := slog.New(slog.DiscardHandler)
	// Opening contacts no server, so this only checks the URL.
	store, err := node.OpenStore(location, node.DefaultName, log)
	if err != nil {
		return nil, badInput(err)
	}
	if err := store.Close(); err != nil {
		return nil, err
	}
	if options.Node, err = stoppedTenant(ctx, location, options.Node); err != nil {
		return nil, err
	}
	if store, err = node.OpenStore(location, options.Node, log); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	return storecheck.Store(ctx, store, options)
}

// stoppedTenant returns the node whose keys are meant. Using a name that has none would make some.
func stoppedTenant(ctx context.Context, url, name string) (string, error) {
	tenants, err := node.Tenants(ctx, url)
	if err != nil {
		return "", err
	}
	var names []string
	for _, tenant := range tenants {
		names = append(names, tenant.Name)
	}
	if name == "" && len(names) == 1 {
		name = names[0]
	}
	switch index := slices.Index(names, name); {
	case len(names) == 0:
		return "", badInput(errors.New("no node has a store in that Redis"))
	case index < 0:
		return "", badInput(fmt.Errorf("--node: want one of the nodes that have a store in that Redis: %s", strings.Join(names, ", ")))
	case tenants[index].Running:
		return "", fmt.Errorf("node %q is running; stop it first", name)
	}
	return name, nil
}

// showReading has no bar, since nothing says beforehand how much a damaged store holds.
func showReading(terminal io.Writer) (progress func(records int, bytes int64), erase func()) {
	const clearLine = "\r\x1b[K"
	var shown time.Time
	return func(records int, bytes int64) {
		if time.Since(shown) >= 100*time.Millisecond {
			shown = time.Now()
			fmt.Fprintf(terminal, "%sread %s of payloads and %s", clearLine, units.FormatSize(bytes), counted(records, "record"))
		}
	}, func() { fmt.Fprint(terminal, clearLine) }
}
