// What /dashboard/overview answers.

export type State = "healthy" | "degraded" | "unavailable";

export interface Overview {
  servedBy: string;
  isPartial: boolean;
  route: string[];
  /** In the order of their keys. */
  peers: Peer[];
  /** Of services. */
  totals: Record<State, number>;
  /** The unavailable services first. */
  problems: Problem[];
  services: Page<Service>;
  /** The shards of the service that is opened, the worst first. */
  opened: Page<Shard> | null;
  /** The name and the kind of actor of every service. */
  actors: [string, string][];
  transfers: { shard: Title; from: string; to: string; bytes: number; of: number }[];
  events: { key: string; time: number; shard: Title; what: { leader: string } | { joined: string[]; left: string[] } }[];
}

export interface Page<Row> {
  offset: number;
  size: number;
  of: number;
  rows: Row[];
}

export interface Peer {
  id: string;
  /** Its place in `momonga dev`, which a wipe passes on to a new peer. */
  slot?: number;
  zone: string | null;
  address: string;
  /** Null if it has not answered. */
  view: {
    isDraining: boolean;
    copies: number;
    leads: number;
    failed: number;
    /** The longest time in each, in microseconds, and its number of calls. */
    buckets: [number, number][];
    levels: (string | null)[];
  } | null;
}

export interface Title {
  service: string;
  number: number | null;
}

export interface Shard {
  id: string;
  title: Title;
  hash: string;
  state: State;
  epoch: number | null;
  members: { id: string; leads: boolean; isSilent: boolean }[];
  lag: number | null;
}

/** Its worst shard, with the members of all. */
export interface Service extends Shard {
  actor: string;
  shards: number;
  /** How many shards are in its state. */
  inState: number;
}

/** What is wrong with a service's worst shard. */
export interface Problem {
  service: string;
  state: State;
  shards: number;
  inState: number;
  outage: "noMember" | "noMajority" | "waiting" | "noLeader" | null;
  members: number;
  silent: string[];
  warning: string | null;
  /** The command, where it could help. */
  recover: string | null;
}

export type Child = Node | string | false | null | undefined;

export interface FoundPage {
  items: { key: string; fields: Record<string, unknown>; value?: unknown; problem?: { detail: string } }[];
  next: string | null;
}

export interface IndexStatus {
  name: string;
  kind: string;
  ready: boolean;
  behind: boolean;
  left_out: number;
}

export interface UnawaitedFailure {
  time: string;
  key: string;
  method: string;
  error: string;
}

/** What `momonga dev` adds to the page. */
export interface Extension {
  name(id: string): string | undefined;
  /** The peers to show, given those that were found. */
  peers(found: Peer[]): Peer[];
  trouble(id: string): string | undefined;
  controls(id: string): Child;
  isWiped(id: string): boolean;
  /** During a partition: which side this peer is on, in words. */
  side(id: string): Child[] | undefined;
  adviceOnSilence: string;
}
